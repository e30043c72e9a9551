"""Calling a function in a new process, which leaves nothing behind."""
