"""A mesh divided among MPI ranks, and the DOLFINx mesh that their shares make."""
