"""Quadrature rules on cells and facets, and UFL expressions evaluated at their points."""
