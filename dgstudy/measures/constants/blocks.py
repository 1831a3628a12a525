"""A method's matrix, in blocks by the part that each field plays in the theory."""

from collections.abc import Iterable, Mapping

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, part_of
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.fenicsx.blocks import nonzero
from dgstudy.fenicsx.ownership import Owner
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.measures.constants.unknowns import Mask, complement, finite
from dgstudy.solvers.algebra import (
    Array,
    combine,
    communicator,
    dot,
    multiply,
    submatrix,
)
from dgstudy.solvers.options import require_whole_storage


class MatrixBlocks:
    """The blocks of a method's matrix, chosen by masks over a rank's free unknowns. Collective.

    `primal` marks u and its trace, `multiplier` the multipliers and theirs, and `auxiliary` the
    method's further fields in cells, such as a flux.
    """

    def __init__(self, system: System) -> None:
        self._system, self._d = system, system.d
        d, layout = system.d, system.d.layout
        self.part = np.zeros(d.owned, int)
        for index in range(1, len(layout.elements)):
            marks = np.zeros(len(d.essential.constrained), bool)
            marks[cell_unknowns(part_of(d.space, index))] = True
            self.part[d.subspace.marked(marks)] = index
        self._further = [own[0] for u, own in layout.parts() if u.counterpart and not u.on_facets]
        self.massive = [
            i for u, own in layout.parts() if u.names[0] in d.problem.equation.primal for i in own
        ]
        # A constant that two spaces of a sum both hold stays with the first.
        later = [i for _, own in layout.parts() for i in own[1:]]
        modes = zip(system.modes, system.unknowns.kernel, strict=True)
        overlaps = [x * np.isin(self.part, later) for mode, x in modes if mode.keys() & later]
        self.free = self.without(~system.unknowns.constrained, overlaps)
        self.auxiliary = self.free & np.isin(self.part, self._further)
        self.multiplier = self.free & system.unknowns.multiplier & ~self.auxiliary
        self.primal = self.free & ~self.multiplier & ~self.auxiliary
        if not system.unknowns.any(self.free):
            raise CaseError("the boundary conditions leave no free unknown")

    def without(self, mask: Mask, vectors: list[Array]) -> Mask:
        """The mask with one unknown left out for each vector of a null space."""
        remains = mask.copy()
        if vectors:
            comm = self._system.unknowns.comm
            remains[mask] = complement(comm, [x[mask] for x in vectors], int(mask.sum()))
        return remains

    def vectors(self, functions: Iterable[Mapping[str, Expr]]) -> list[Array]:
        """The unknowns of the equation's fields with these values, and of what follows."""
        d, layout = self._d, self._d.layout
        parts = (layout.by_part(layout.extended(fields)) for fields in functions)
        return [d.unknowns_of(interpolated(fem.Function(d.space), values)) for values in parts]

    @property
    def floating(self) -> list[Array]:
        """The constants by which multipliers are not determined."""
        names = [name for name in self._system.findings.floating if name in self._d.layout.names]
        return self.vectors({name: self._d.problem.terms.one} for name in names)

    def assembled(self, keep: Owner, form: Form, rows: Mask, columns: Mask) -> PETSc.Mat:
        with Owner() as briefly:
            whole = briefly(self._d.matrix(form))
            require_whole_storage(whole)
            return finite(submatrix(keep, whole, rows, columns), "a norm")

    def whole(self, keep: Owner) -> PETSc.Mat:
        matrix = keep(self._d.matrix(self._d.a))
        require_whole_storage(matrix)
        return finite(matrix, "a")

    def reduced(self, keep: Owner, rows: Mask, columns: Mask) -> PETSc.Mat:
        """A block of the matrix that is left when the auxiliary fields are eliminated."""
        with Owner() as briefly:
            whole, own = self.whole(briefly), self.auxiliary
            if not self._further:
                return submatrix(keep, whole, rows, columns)
            direct = submatrix(briefly, whole, rows, columns)
            outer, inner = (
                briefly(nonzero(submatrix(briefly, whole, *masks)))
                for masks in ((rows, own), (own, columns))
            )
            inverse = self._inverse(briefly, submatrix(briefly, whole, own, own))
            product = briefly(outer.matMult(briefly(inverse.matMult(inner))))
            return combine(keep, (1.0, direct), (-1.0, product))

    def _inverse(self, keep: Owner, matrix: PETSc.Mat) -> PETSc.Mat:
        """The inverse of the auxiliary block, whose unknowns fall into groups within cells."""
        from scipy.sparse import csgraph, csr_array

        starts, columns, values = keep(nonzero(matrix)).getValuesCSR()
        first, last = matrix.getOwnershipRange()
        size, most = last - first, sum(self._d.layout.elements[i].dim for i in self._further)
        own = csr_array((values, columns, starts), shape=(size, matrix.getSize()[1]))[:, first:last]
        labels = csgraph.connected_components(own, directed=False)[1]
        order, lengths = np.argsort(labels, kind="stable"), np.bincount(labels)[np.sort(labels)]
        regular = own.nnz == len(values) and lengths.max(initial=0) <= most
        inverse = csr_array((size, size))
        for length in np.unique(lengths) if regular else ():
            groups = order[lengths == length].reshape(-1, length)
            i, j = np.repeat(groups, length, axis=1).ravel(), np.tile(groups, length).ravel()
            blocks = own[i, j].reshape(-1, length, length)
            if regular := regular and bool(np.linalg.slogdet(blocks)[0].all()):
                inverse += csr_array((np.linalg.inv(blocks).ravel(), (i, j)), shape=(size, size))
        if not all(communicator(matrix).allgather(regular)):
            raise CaseError("the further fields cannot be eliminated cell by cell")
        indices = (a.astype(PETSc.IntType) for a in (inverse.indptr, inverse.indices + first))
        csr = (*indices, inverse.data)
        return keep(PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm))


def relative_sign(matrix: PETSc.Mat, rows: Mask, columns: Mask) -> float:
    """1 if a block resembles the transpose of its mirror image, −1 if its negative, or else 0."""
    comm = communicator(matrix)
    x = np.random.default_rng(comm.rank).standard_normal(len(columns)) * columns
    return float(
        np.sign(dot(comm, multiply(matrix, x) * rows, multiply(matrix, x, transposed=True)))
    )
