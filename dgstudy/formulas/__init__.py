"""Formulas: their parser, their trees, and the back ends for NumPy and UFL."""
