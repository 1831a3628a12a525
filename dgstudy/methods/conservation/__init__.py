"""The DG method for conservation laws, with its numerical fluxes and limiters."""
