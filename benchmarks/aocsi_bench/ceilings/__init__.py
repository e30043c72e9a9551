"""What rows are measured against."""
