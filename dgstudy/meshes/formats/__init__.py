"""Readers for mesh files, and for the mesh objects of DOLFINx and meshio."""
