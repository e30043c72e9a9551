"""Formatting tables as text, and the style of figures."""
