"""Every private or version-dependent call into DOLFINx, FFCx and UFL."""

import mpi4py.MPI  # noqa: F401  (PETSc and DOLFINx find the MPI library only once it is loaded)
