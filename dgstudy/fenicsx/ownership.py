"""The ownership of PETSc objects.

In parallel their destruction is collective, so it cannot be left to the garbage collector.
"""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from dgstudy.fenicsx.rendezvous import before_clean_up


class Owner(ExitStack):
    """Destroys the PETSc objects that it is called with, on all ranks together, when it is closed.

        with Owner() as keep:
            diagonal = keep(matrix.getDiagonal())

    A function whose result outlives it takes its caller's `keep`. A class holds an owner, and
    closes it in its own `close`.
    """

    def __init__(self, comm: MPI.Comm | None = None) -> None:
        """`comm` holds the ranks that close it together, by default those of its first object."""
        super().__init__()
        self._comm = comm

    def __call__[T: PETSc.Object](self, thing: T) -> T:
        if self._comm is None and thing:
            self._comm = thing.comm.tompi4py()
        self.callback(thing.destroy)
        return thing

    def __exit__(self, *exception: Any) -> bool | None:
        comm, self._comm = self._comm, None
        if comm is not None:
            before_clean_up(comm)
        return super().__exit__(*exception)
