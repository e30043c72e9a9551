"""The kernels that play slots, and their state."""
