"""Norms, maxima, functionals, point values, fluxes and the constants of the theory."""
