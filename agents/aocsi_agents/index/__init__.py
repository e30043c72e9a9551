"""Schedulers that rank users by a table of indices."""
