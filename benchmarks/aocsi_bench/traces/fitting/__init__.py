"""Fitting scenarios to measured channel traces."""
