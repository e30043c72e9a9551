"""Index schedulers that learn the statistics."""
