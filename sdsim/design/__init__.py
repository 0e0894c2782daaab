"""The base classes of designs, their building blocks and the population truth."""
