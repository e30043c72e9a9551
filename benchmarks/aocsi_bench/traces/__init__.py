"""Measured channel traces: reading the tables that hold them, and fitting scenarios."""
