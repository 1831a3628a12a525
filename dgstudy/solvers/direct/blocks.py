"""LU factors in dense blocks, for a small matrix that many time steps share."""

from petsc4py import PETSc

from dgstudy.errors import SingularError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.direct.factorisation import Factorisation
from dgstudy.solvers.matrix import Matrix

# Unknowns, by dimension, up to which it factorises about as fast as MUMPS does.
_UP_TO = {1: 10**6, 2: 40_000, 3: 3_000}
# PETSc has code of its own for these block sizes. It calls the BLAS for each larger block, which
# takes twice as long.
_UNROLLED = (7, 6, 5, 4)


class BlockFactorisation(Factorisation):
    """PETSc's own LU, with blocks that follow the cells of a discontinuous space.

    It substitutes back two to nine times as fast as MUMPS. It pivots only within a block, so the
    caller must check the residual, and turn to MUMPS if that is not at round-off.
    """

    @staticmethod
    def suits(matrix: Matrix) -> bool:
        dim = matrix.unknowns.space.mesh.topology.dim
        small = matrix.mat.getType() == "seqaij" and matrix.mat.size[0] <= _UP_TO[dim]
        return small and not matrix.has_multipliers

    def _factorise(self) -> None:
        if self.customised:  # the user has options for MUMPS
            super()._factorise()
            return
        self.name, mat, size = "lu", self._regular, self._block_size()
        if size > 1:
            with Owner() as keep:
                entries = mat.getValuesCSR()
                plain = PETSc.Mat().createAIJ(mat.size, bsize=size, csr=entries, comm=mat.comm)
                mat = self._keep(keep(plain).convert("baij", PETSc.Mat()))
        self._pc.create(mat.comm)
        self._pc.setOperators(mat)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("petsc")
        self._pc.setFactorOrdering("nd")
        self._pc.setUp()
        if self._pc.getFailedReason():
            raise SingularError("a pivot vanishes")

    def _block_size(self) -> int:
        """Any divisor of the matrix's size is right, and one that follows the cells is fast."""
        space = self.matrix.unknowns.space
        nodes = space.dofmap.list
        apart = nodes.size == space.dofmap.index_map.size_local
        size = space.dofmap.index_map_bs * (nodes.shape[1] if apart else 1)
        size = next((part for part in _UNROLLED if size % part == 0), size)
        return size if self._regular.size[0] % size == 0 else 1
