"""Index networks that learn from what each user earns."""
