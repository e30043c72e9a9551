"""What every kernel is built from: compilation, random bits and top-M selection."""
