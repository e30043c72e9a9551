"""From rows to statistics and tables."""
