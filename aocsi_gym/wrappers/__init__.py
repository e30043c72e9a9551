"""Other ways to act and to observe."""
