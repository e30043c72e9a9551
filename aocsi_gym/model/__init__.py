"""The building blocks of the model: channels, state arrays, size limits and input checks."""
