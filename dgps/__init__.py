"""The library of designs, one a file."""
