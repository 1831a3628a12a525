"""Numbers that are taken of the solution: point values, functionals and fluxes."""
