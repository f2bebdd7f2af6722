"""Transformations and response distributions, as formulas on arrays."""
