"""Keeping runs apart, and knowing what each rested on."""
