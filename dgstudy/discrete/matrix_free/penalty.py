"""The kernels of penalty.c, bound to one mesh and its coefficients."""

import copy
import ctypes
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from dgstudy.discrete.matrix_free.building import kernels
from dgstudy.discrete.matrix_free.coefficients import Coefficients
from dgstudy.discrete.matrix_free.neighbours import Neighbours, aligned, batched, schedule
from dgstudy.discrete.matrix_free.reference import NotCovered, ReferenceTables
from dgstudy.quadrature.sampling import cells_of

_ARRAYS = ("data", "starts", "slots", "ahead", "twins", "turns", "exterior", "traces")


class _Struct(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("cells", "batches", "ghost_batches")),
        *((name, ctypes.c_double) for name in ("sigma", "epsilon")),
        *((name, ctypes.c_void_p) for name in _ARRAYS),
    )


class PenaltyOperator:
    """For one set of parameters, one σ and one ε. Nothing here is collective."""

    def __init__(
        self,
        space: fem.FunctionSpace,
        reference: ReferenceTables,
        neighbours: Neighbours,
        coefficients: Coefficients,
        sizes: np.ndarray,
        power: float,
    ) -> None:
        self.reference, self._coefficients = reference, coefficients
        self._library = kernels({**reference.tables, **coefficients.sizes})
        self._lanes = lanes = ctypes.c_int.in_dll(self._library, "lane_count").value
        self.cells, self.size = len(cells_of(space.mesh)), space.dofmap.index_map.size_local
        nodes = space.dofmap.list
        if (nodes != nodes[:, :1] + np.arange(nodes.shape[1])).any():
            raise NotCovered("DOLFINx has not numbered the unknowns cell by cell")
        blocks = self.cells + int((neighbours.cells[: self.cells] >= 0).sum())
        self.entries = blocks * nodes.shape[1] ** 2
        self._starts = starts = nodes[:, 0]
        batches, arrays = schedule(neighbours, self.cells, lanes, len(reference.facet_rule[1]))
        self._batches = count = len(arrays["ahead"])
        self._data = coefficients.of_operator(batches, neighbours, sizes, power)
        own = np.where(batches < self.cells, starts[batches], starts[batches] - self.size)
        self._arrays = arrays | {"data": self._data, "starts": own.astype(np.int32)}
        addresses = (self._arrays[name].ctypes.data for name in _ARRAYS)
        self._struct = _Struct(self.cells, count, len(batches) - count, 0, 0, *addresses)

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in self._arrays.values())

    @property
    def symmetric(self) -> bool:
        return self._struct.epsilon == -1

    def at(self, sigma: float, epsilon: float) -> "PenaltyOperator":
        """It shares this one's arrays."""
        other = copy.copy(self)
        other._struct = _Struct.from_buffer_copy(self._struct)
        other._struct.sigma, other._struct.epsilon = sigma, epsilon
        return other

    def call(self, name: str, *arrays: np.ndarray) -> int:
        """A function of penalty.c, with the arrays that follow its `op`."""
        return getattr(self._library, name)(ctypes.byref(self._struct), *map(_pointer, arrays))

    def jump_energies(self, x: np.ndarray) -> np.ndarray:
        """Each owned cell's half of the penalty term on interior facets. `x` has its ghosts."""
        energies = np.zeros(self._batches * self._lanes)
        self.call("jump_energies", x[: self.size], x[self.size :], energies)
        return energies[: self.cells]

    def trace_constant(self, cells: np.ndarray, weights: np.ndarray) -> float:
        """The largest on these cells."""
        # In random order, few batches raise the bound that the earlier ones have set.
        batches = np.random.default_rng(0).permutation(batched(cells, self._lanes))
        data = self._coefficients.of_trace_inequality(batches, weights)
        work = aligned(3 * self.reference.element.dim**2 * self._lanes)
        arguments = ctypes.c_int64(len(batches)), _pointer(data), _pointer(work)
        if (constant := self._library.trace_constant(*arguments)) < 0:
            raise NotCovered("the diffusion vanishes on some cells")
        return constant

    def smoothers(self) -> tuple[np.ndarray, np.ndarray]:
        """For `correct`: those of the batches, and a line's eigenfunctions."""
        reference, lanes, size = self.reference, self._lanes, self.reference.element.dim
        if reference.simplex:
            smoothers = aligned(self._batches * lanes * (4 * size + size * (size - 1)) // 4)
            if not self.call("factorise_blocks", aligned(size**2 * lanes), smoothers):
                raise NotCovered("a cell's block is not positive definite")
            return smoothers, np.zeros(1)
        facets = self._data["facet"][:: self._batches // 100 + 1]
        flux = 2 * facets["share"][:, :, 0] * np.abs(facets["conormal"][:, :, 0]).max(axis=2)
        ratios = facets["penalty"][:, :, 0][flux > 0] / flux[flux > 0]
        typical = self._struct.sigma * (np.median(ratios) if len(ratios) else 1.0)
        line, products = reference.eigenfunctions(typical, self._struct.epsilon)
        diagonals = self._diagonals(products)
        if not (diagonals > 0).all():
            raise NotCovered("a cell's block is not positive definite")
        return np.reciprocal(diagonals, out=diagonals), line

    def diagonal(self, continuous: bool = False) -> np.ndarray:
        """By owned cell and the element's node. With `continuous`, without interior facets."""
        by_lane = self._diagonals(np.eye(self.reference.element.dim), continuous)
        by_cell = by_lane.transpose(0, 2, 1).reshape(-1, by_lane.shape[1])[: self.cells]
        return by_cell[:, np.argsort(self.reference.nodes)]

    def _diagonals(self, basis: np.ndarray, continuous: bool = False) -> np.ndarray:
        """Of the cells' own blocks in this basis, by batch, function and lane."""
        result = aligned(self._batches * len(basis) * self._lanes)
        result = result.reshape(self._batches, len(basis), self._lanes)
        tables = [table @ basis for table in self.reference.tabulated]
        step, stacked = 2**21 // self._data.itemsize + 1, None
        for start in range(0, self._batches, step):
            rows = slice(start, min(start + step, self._batches))
            terms = list(self._terms(rows, tables, continuous))
            if stacked is None:
                products = ((left * right * w[:, None], len(c[0])) for c, w, left, right in terms)
                stacked = np.vstack([p if n > 1 else p.sum(axis=0) for p, n in products]).T
            result[rows] = stacked @ np.concatenate([term[0] for term in terms], axis=1)
        return result

    def _terms(
        self, rows: slice, tables: list[np.ndarray], continuous: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Each is a coefficient, the rule's weights, and the two tables that they multiply."""
        data, reference, (inside, *sides) = self._data[rows], self.reference, tables
        weights = np.asarray(reference.inside.reference_weights)
        for k, (i, j) in enumerate(zip(*np.tril_indices(reference.dim), strict=True)):
            metric = (1 + (i != j)) * data["metric"][:, :, k] * data["factor"]
            yield metric, weights, inside[1 + i], inside[1 + j]
        if data["reaction"].size:
            yield data["reaction"], weights, inside[0], inside[0]
        weights = reference.facet_rule[1]
        for f, table in enumerate(sides):
            facet = data["facet"][:, f]
            counts = self._arrays["twins"][rows, f, None] == 0 if continuous else 1
            robin = facet["robin"] if facet["robin"].size else 0
            penalty = counts * (self._struct.sigma * facet["penalty"] + robin)
            yield penalty, weights, table[0], table[0]
            share = counts * (self._struct.epsilon - 1) * facet["share"]
            for d in range(reference.dim):
                yield share * facet["conormal"][:, :, d], weights, table[0], table[1 + d]

    def as_vector(self, by_cell: np.ndarray) -> np.ndarray:
        vector = np.empty(self.size)
        vector.reshape(by_cell.shape)[self._starts[: self.cells] // by_cell.shape[1]] = by_cell
        return vector


def _pointer(array: np.ndarray) -> ctypes.c_void_p:
    assert array.flags.c_contiguous
    return ctypes.c_void_p(array.ctypes.data)
