"""The elimination of unknowns that lie inside cells, and the Schur complement that it leaves.

Such an unknown stays if it meets one of another cell, or if its cell's block is singular with it,
as with the mean of a mixed method's u. All cells keep the same ones. Everything is collective.
"""

import numpy as np

from dgstudy.fenicsx.blocks import block_diagonal, cell_rows, nonzero
from dgstudy.fenicsx.inverses import inverted
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.algebra import submatrix
from dgstudy.solvers.direct.cellwise import CellMatrix
from dgstudy.solvers.matrix import Matrix

# Of a block's inverse, in the scaling of the whole matrix. Refinement makes up for the lost digits.
_LARGEST = 1e7


class CellwiseElimination:
    """Eliminates unknowns block by block, without assembling the whole matrix."""

    def __init__(self, matrix: CellMatrix, slots: np.ndarray, inverses: np.ndarray) -> None:
        self._matrix, self._inverses, blocks = matrix, inverses, matrix.blocks
        self._inner = matrix.rows[:, slots]
        self.kept = _without(matrix, self._inner)
        self._others = _compact(np.setdiff1d(np.arange(blocks.shape[1]), slots))
        inner, others = _compact(slots), self._others
        self._below = blocks[:, others][:, :, inner]
        self._response = inverses @ blocks[:, :, others][:, inner]
        schur = blocks[:, others][:, :, others] - self._below @ self._response
        self.schur = matrix.assembled(schur, self.kept, others)

    def reduced(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Schur complement's load, and the solution if the kept unknowns were zero."""
        x, inside = np.zeros(len(b)), self._inverses @ b[self._inner][..., None]
        x[self._inner] = inside[..., 0]
        return (b - self._matrix.added(self._below @ inside, self._others))[self.kept], x

    def extended(self, y: np.ndarray) -> np.ndarray:
        """The solution for these kept unknowns and no load."""
        x = np.zeros(len(self.kept))
        x[self.kept] = y
        outside = self._matrix.on_cells(x, self._others)
        x[self._inner] = -(self._response @ outside[..., None])[..., 0]
        return x


class SparseElimination:
    """Eliminates unknowns by sparse products, as those of neighbouring cells meet them."""

    def __init__(self, matrix: Matrix, rows: list[np.ndarray], inverses: list[np.ndarray]) -> None:
        """Both lists have an entry for each group of cells with as many unknowns to eliminate."""
        self._matrix, self._inner, self._inverses = matrix, rows, inverses
        inner, places = _in_a_row(rows)
        self.kept = _without(matrix, inner)
        kept = np.flatnonzero(self.kept)
        with Owner() as keep:
            # A form stores the zeros between all unknowns of two neighbours, which would spread.
            sparse = keep(nonzero(matrix.mat))
            inverse = keep(nonzero(keep(block_diagonal(inverses, places, matrix.unknowns.comm))))
            response = keep(inverse.matMult(submatrix(keep, sparse, inner, kept)))
            self.schur = submatrix(keep, sparse, kept, inner).matMult(response)
            self.schur.aypx(-1, submatrix(keep, sparse, kept, kept))

    def reduced(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self._inside(b)
        return (b - self._matrix @ x)[self.kept], x

    def extended(self, y: np.ndarray) -> np.ndarray:
        x = np.zeros(len(self.kept))
        x[self.kept] = y
        return x - self._inside(self._matrix @ x)

    def _inside(self, b: np.ndarray) -> np.ndarray:
        x = np.zeros(len(b))
        for rows, inverses in zip(self._inner, self._inverses, strict=True):
            x[rows] = (inverses @ b[rows][..., None])[..., 0]
        return x


def eliminate(matrix: Matrix) -> CellwiseElimination | SparseElimination | None:
    """Eliminate as many interior unknowns as can go. Gives None if that is none, or all."""
    unknowns = matrix.unknowns
    if unknowns.true_cells is not None:
        return _of_true_cells(matrix, unknowns.true_cells)
    rows, slots = cell_rows(unknowns.space), np.concatenate(unknowns.interior)
    if isinstance(matrix, CellMatrix):
        blocks, places = matrix.blocks, slots
    else:
        blocks, places = _uncoupled(matrix, rows[:, slots])
        slots = slots[places]
    while 0 < len(slots) < rows.shape[1]:
        r, c = (scale[rows[:, slots]] for scale in matrix.scales)
        inverses, own = inverted(blocks, places, r, c, _LARGEST), []
        if isinstance(cell := inverses, int):
            own = _deficient(blocks[cell][np.ix_(places, places)] / np.outer(r[cell], c[cell]))
        staying: list[int] = next(filter(None, unknowns.comm.allgather(own)), [])
        if not (staying or isinstance(inverses, int)):
            if isinstance(matrix, CellMatrix):
                return CellwiseElimination(matrix, slots, inverses)
            return SparseElimination(matrix, [rows[:, slots]], [inverses])
        slots, places = np.delete(slots, staying), np.delete(places, staying)
    return None


def _of_true_cells(matrix: Matrix, groups: list[np.ndarray]) -> SparseElimination | None:
    """All unknowns inside a partition's cells, unless two cells meet or a block is singular."""
    from scipy.sparse import csr_array

    inner, places = _in_a_row(groups)
    with Owner() as keep:
        part = keep(nonzero(submatrix(keep, matrix.mat, inner, inner)))
        (starts, columns, values), first = part.getValuesCSR(), part.getOwnershipRange()[0]
        whole = csr_array((values, columns, starts), shape=(len(inner), part.getSize()[1]))
    inverses, entries, (r, c) = [], 0, matrix.scales
    for rows, own in zip(groups, places, strict=True):
        down, across = np.broadcast_arrays(own[:, :, None], first + own[:, None])
        blocks = whole[down.ravel(), across.ravel()].reshape(down.shape)
        entries += int(np.count_nonzero(blocks))
        inverses.append(inverted(blocks, np.arange(own.shape[1]), r[rows], c[rows], _LARGEST))
    regular = [found for found in inverses if not isinstance(found, int)]
    if matrix.unknowns.sum(float(entries < len(values) or len(regular) < len(groups))):
        return None
    return SparseElimination(matrix, groups, regular)


def _in_a_row(groups: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The groups' unknowns one after the other, and each group's places among them."""
    starts = np.cumsum([0, *(rows.size for rows in groups)])
    pairs = zip(starts, groups, strict=False)
    places = [start + np.arange(rows.size).reshape(rows.shape) for start, rows in pairs]
    return np.concatenate([np.zeros(0, np.int32), *(rows.ravel() for rows in groups)]), places


def _uncoupled(matrix: Matrix, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells' blocks of these unknowns, and the places of fields that meet no other cell's."""
    unknowns, (cells, size) = matrix.unknowns, inner.shape
    with Owner() as keep:
        part = submatrix(keep, matrix.mat, inner.ravel(), inner.ravel())
        (starts, columns, values), first = part.getValuesCSR(), part.getOwnershipRange()[0]
    entries = np.flatnonzero(values)
    cell, row = np.divmod(np.searchsorted(starts, entries, "right") - 1, size)
    other, column = np.divmod(columns[entries] - first, size)
    blocks, own = np.zeros((cells, size, size)), cell == other
    blocks[cell[own], row[own], column[own]] = values[entries[own]]

    count = len(unknowns.interior)
    field = np.repeat(np.arange(count), [len(slots) for slots in unknowns.interior])
    meetings = np.zeros((count, count))
    meetings[field[row[~own]], field[column[~own]]] = 1
    meetings = unknowns.sum(meetings + meetings.T)
    chosen: list[int] = []
    for i in np.argsort(-np.bincount(field), kind="stable").tolist():
        chosen += [i] * (not meetings[i, [i, *chosen]].any())
    return blocks, np.flatnonzero(np.isin(field, chosen))


def _deficient(block: np.ndarray) -> list[int]:
    """The places in a singular block, at least one, without which it is regular."""
    left, found = list(range(len(block))), list[int]()
    while left:
        u, values, v = np.linalg.svd(block[np.ix_(left, left)])
        if found and values[-1] * _LARGEST > 10:
            break
        found.append(left.pop(int(np.abs(u[:, -1] * v[-1]).argmax())))
    return found


def _without(matrix: Matrix, inner: np.ndarray) -> np.ndarray:
    kept = np.ones(len(matrix.unknowns.constrained), bool)
    kept[inner] = False
    return kept


def _compact(indices: np.ndarray) -> np.ndarray | slice:
    """A slice if they are in a row, which takes no copy."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices
