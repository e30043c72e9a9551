"""Alternative action and observation spaces, for single envs and for batches."""
