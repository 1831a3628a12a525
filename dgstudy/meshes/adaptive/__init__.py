"""Local refinement. Every rank refines the whole grid, so the result does not depend on ranks."""
