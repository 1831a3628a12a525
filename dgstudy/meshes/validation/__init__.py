"""Checks that a mesh's cells are valid, and that they meet only in common facets."""
