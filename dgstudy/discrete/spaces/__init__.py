"""Finite element spaces and their functions: interpolation, boundary values, true cells."""
