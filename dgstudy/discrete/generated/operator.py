"""A form's vector from generated code: a residual, or the product with a bilinear form's matrix."""

import ctypes
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.discrete.generated.bases import basis_of, on_facet
from dgstudy.discrete.generated.integrands import Integrand, Reader
from dgstudy.discrete.generated.mass import InverseMass, weights_of
from dgstudy.discrete.generated.schedule import CHUNK, FacetBatches, FacetGroup, schedule
from dgstudy.discrete.generated.source import KernelSource
from dgstudy.discrete.generated.stored import first_point, put, sampled
from dgstudy.discrete.matrix_free.building import library
from dgstudy.discrete.matrix_free.neighbours import aligned
from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.discrete.subdomains import entities_of
from dgstudy.fenicsx.types import Form, Integral
from dgstudy.problems.terms import Terms
from dgstudy.quadrature.sampling import Points, cells_of
from dgstudy.solvers.problem import Update


class _Update(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("out", "base")),
        *((name, ctypes.c_double) for name in "abc"),
    )


class GeneratedOperator:
    """x ↦ the vector of some integrals, with x in place of `function` or of the trial function.

        product = Operator(terms, a.integrals(), fem.Function(space), varying=[sigma])
        y = product(x)

    Of the data, only the Constants in `varying` may change afterwards. The values of `function`
    are overwritten, as it carries those of the ghost cells. If `mass` is of the form (w u, v),
    `inverts_mass` is true, and `update` applies its inverse too. Collective; all ranks raise
    `NotCovered` together.
    """

    def __init__(
        self,
        terms: Terms,
        integrals: Iterable[Integral],
        function: fem.Function,
        varying: Collection[object] = (),
        mass: Form | None = None,
    ) -> None:
        self._mesh, self._vector = terms.mesh, function.x
        self._cells = cells_of(terms.mesh)
        self._basis, unknowns = basis_of(function.function_space)
        owned, size = len(self._cells), function.ufl_element().dim
        places = unknowns[:owned] - (self._cells * size)[:, None, None]
        in_order = bool((places == places[:1]).all())
        answers = self._mesh.comm.allgather((terms.one_jacobian, in_order, places[:1].copy()))
        affine, all_in_order, firsts = zip(*answers, strict=True)
        places = np.concatenate(firsts)
        if not (all(all_in_order) and (places == places[0]).all()):
            raise NotCovered("the unknowns are not numbered cell by cell")
        self._ghosts = unknowns[owned:].reshape(-1, size)[:, np.argsort(places[0].ravel())].ravel()
        self.size, self._cell_size = owned * size, size

        reader = Reader(terms, function, varying, all(affine))
        integrands = reader.integrands(_on_all_cells(integral, terms) for integral in integrals)
        masses = reader.integrands(mass.integrals() if mass else ())
        weights = weights_of(masses, len(places[0]))
        inverse = InverseMass(self._mesh, self._basis, masses[0], weights) if weights else None
        self.inverts_mass = inverse is not None
        source = KernelSource(self._basis, places[0], integrands, inverse)
        facets = FacetBatches(terms, self._basis)
        groups = {i: facets.of(e.integral) for i, e in enumerate(integrands) if e.kind != "cell"}
        failure = ""
        try:
            self._library = library("residual.c", "form.h", source.text)
            self._prepare(source, integrands, groups, inverse)
        except NotCovered as error:
            failure = str(error)
        for cause in filter(None, self._mesh.comm.allgather(failure)):
            raise NotCovered(cause)
        at_ghosts = [
            np.minimum(g[0].cells, g[-1].cells)[np.maximum(g[0].cells, g[-1].cells) >= owned]
            for own in groups.values()
            for g in own
        ]
        self._shared = unknowns[np.unique(np.concatenate([self._cells[:0], *at_ghosts]))].ravel()
        self._shared = self._shared.astype(np.intp)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        out, x = np.empty(self.size), np.ascontiguousarray(x, float)
        self._apply(x, [Update(out, x, 0.0, 0.0, 1.0)], inverse=False)
        return out

    def update(self, x: np.ndarray, updates: Sequence[Update]) -> None:
        """Carry these out, with the inverse mass times the vector as the slope."""
        assert self.inverts_mass
        self._apply(x, updates, inverse=True)

    def _apply(self, x: np.ndarray, updates: Sequence[Update], inverse: bool) -> None:
        if self._mesh.comm.size > 1:
            array = self._vector.array
            array[self._shared] = x[self._shared]
            self._vector.scatter_forward()
            array.take(self._ghosts, out=self._ghost_values)
        self._values[:] = [constant.value[component] for constant, component in self._constants]
        entries = [_Update(self._address(u.out), self._address(u.base), *u[2:]) for u in updates]
        table = (_Update * len(entries))(*entries)
        self._library.apply(
            self._struct, ctypes.c_void_p(self._address(x)), inverse, len(table), table
        )

    def _address(self, vector: np.ndarray) -> int:
        assert vector.size == self.size and vector.dtype == float and vector.flags.c_contiguous
        return vector.ctypes.data

    def _prepare(
        self,
        source: KernelSource,
        integrands: list[Integrand],
        groups: dict[int, list[FacetGroup]],
        inverse: InverseMass | None,
    ) -> None:
        self._lanes = lanes = ctypes.c_int.in_dll(self._library, "lane_count").value
        basis, owned = self._basis, len(self._cells)
        ghosts = len(cells_of(self._mesh, ghosts=True)) - owned
        plan, batches = schedule(groups, basis, owned, ghosts, lanes), -(-owned // lanes)
        self._data = [
            self._stored(each, plan.batches[i], zip(groups[i], plan.positions[i], strict=True))
            if i in groups
            else self._stored(each, batches, [((), self._cells)])
            for i, each in enumerate(integrands)
        ]
        if inverse:
            self._data.append(self._room(batches, inverse.entries * len(inverse.weights)))
            for cells, values in inverse.values():
                put(self._data[-1], cells, 0, values)
        self._constants = [node.value for node in source.constants]
        self._values, self._ghost_values = (
            np.zeros(len(self._constants)),
            np.zeros(len(self._ghosts)),
        )
        nodes, rows = len(basis.facet.nodes), lanes * len(basis.corners)
        fields = np.arange(0, source.longest_row, nodes, dtype=np.int32)
        self._arrays = (
            *(plan.ahead, plan.last_job, plan.jobs, plan.turns[:, None] + fields[:, None]),
            np.array([data.ctypes.data for data in self._data], np.uintp),
            *(self._values, self._ghost_values),
            aligned(plan.slots * lanes * self._cell_size),
            aligned(plan.slots * rows * source.trace_row),
            aligned((plan.ring * rows + 1) * source.load_row),
        )
        members = owned, ghosts, CHUNK // lanes, plan.ring, *(a.ctypes.data for a in self._arrays)
        self._struct = (ctypes.c_int64 * len(members))(*members)

    def _stored(
        self, integrand: Integrand, batches: int, groups: Iterable[tuple[FacetGroup, np.ndarray]]
    ) -> np.ndarray:
        basis = self._basis if integrand.kind == "cell" else self._basis.facet
        reference = basis.rule_of(integrand.integral).points
        whole, varying = integrand.stored(False), integrand.stored(True)
        data = self._room(batches, len(whole) + len(reference) * len(varying))
        for group, positions in groups:
            sides = [
                Points(self._mesh, s.cells, on_facet(s.corners, reference), side=s.side)
                for s in group
            ]
            points = Points(self._mesh, self._cells, reference)
            points = replace(sides[0], behind=sides[-1]) if sides else points
            for nodes, at, first in (whole, first_point(points), 0), (varying, points, len(whole)):
                for rows, values in sampled(nodes, at):
                    put(data, positions[rows], first, values)
        return data

    def _room(self, batches: int, entries: int) -> np.ndarray:
        return aligned(batches * entries * self._lanes).reshape(batches, entries, self._lanes)


def _on_all_cells(integral: Integral, terms: Terms) -> Integral:
    """An integral over some of the cells gets an integrand that is zero in the others."""
    if integral.integral_type() != "cell" or (cells := entities_of(integral, terms)) is None:
        return integral
    inside = terms.cellwise(np.isin(cells_of(terms.mesh, ghosts=True), cells).astype(float))
    return integral.reconstruct(ufl.conditional(ufl.gt(inside, 0.5), integral.integrand(), 0))
