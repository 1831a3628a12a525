"""Eigenvalues of a pair of matrices: dense for small ones, and else by SLEPc."""
