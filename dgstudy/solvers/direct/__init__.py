"""Sparse factorisation, and static condensation before it."""
