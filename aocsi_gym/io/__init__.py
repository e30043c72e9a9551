"""Reading text, and writing files atomically."""
