"""Norms and maxima of the error."""
