"""The experiments of Ornee, Kam and Shroff, and a test of the claims made from them."""
