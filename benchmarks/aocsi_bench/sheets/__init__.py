"""Columns and numbers from tables, however they were saved."""
