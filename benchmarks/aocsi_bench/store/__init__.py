"""Run folders and TensorBoard files."""
