"""The building blocks of kernels: compilation, random bits and top-M selection."""
