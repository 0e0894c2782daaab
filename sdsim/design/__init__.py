"""The base class of designs, its building blocks and the population truth."""
