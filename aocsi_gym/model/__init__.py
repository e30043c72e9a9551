"""What a problem is: channels, scenarios and their limits."""
