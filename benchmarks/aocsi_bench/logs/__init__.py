"""From measured logs to scenarios."""
