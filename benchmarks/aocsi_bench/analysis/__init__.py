"""Statistics, rankings and tables computed from the episodes of finished runs."""
