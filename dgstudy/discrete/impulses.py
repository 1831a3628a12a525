"""Point sources as part of the source, so that every method takes them as it takes that.

On a cell that holds the point, one polynomial δ has ∫ δ v = v(point) for all v of the method's
degree. Cells that share the point share the load equally.

A method with a trace balances its fluxes on the facets, so a load that lies on facets enters there:
on each of them, one polynomial δ has ∫ δ v̂ = v̂(point).
"""

import math
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.classes import FacetJacobianDeterminant

from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, part_of
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.mesh import facets_per_cell
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.layout import Layout
from dgstudy.methods.setting import Setting
from dgstudy.problems.expressions import components, replaced
from dgstudy.problems.facets import on_own_facet
from dgstudy.problems.point_sources import located
from dgstudy.quadrature.location import sides_at
from dgstudy.quadrature.sampling import Points, on_side


class Impulses:
    """The point sources of a problem, as functions that the forms can hold. Collective."""

    def __init__(self, s: Setting, layout: Layout) -> None:
        self._setting, self._layout, self._problem = s, layout, s.problem
        self._in_cells: fem.Function | None = None
        self._on_sides: list[fem.Function] = []  # for each local facet, if there is a trace
        self._values: dict[str, float] | None = None
        if s.problem.terms.table.point_sources:
            space = fem.functionspace(s.mesh, ("DG", layout.degree, s.problem.shape or None))
            self._in_cells = fem.Function(space)
            if layout.traces:
                self._on_sides = [fem.Function(space) for _ in range(facets_per_cell(s.mesh))]

    def put_in[T](self, form: T) -> T:
        if self._in_cells is None:
            return form
        # Over the determinant, the integral is one over the reference cell, however it is mapped.
        delta = self._in_cells / abs(ufl.JacobianDeterminant(self._problem.mesh))
        return replaced(form, dict(zip(self._problem.impulse, components(delta), strict=True)))

    @property
    def on_facets(self) -> Expr:
        """The density of the loads that the trace takes, as each cell sees its share."""
        mesh = self._problem.mesh
        if not self._on_sides:
            return ufl.zero(*self._problem.shape)
        density = on_own_facet(ufl.as_tensor(self._on_sides), mesh)
        return density / FacetJacobianDeterminant(mesh) if mesh.topology.dim > 1 else density

    def on_trace(self, test: Expr) -> Form:
        """What these add to the right-hand side."""
        if not self._on_sides:
            return ufl.Form([])
        v_hat = self._layout.fields(test)[self._layout.traces[0].names[0]]
        measure = self._setting.cell_boundaries().measure
        return self._factor * ufl.inner(self.on_facets, v_hat) * measure

    def update(self, a: Form) -> None:
        """Take the points and the loads at the current parameters and time."""
        problem, in_cells = self._problem, self._in_cells
        if in_cells is None or self._values == problem.terms.values:
            return
        if self._on_sides and self._values is None:
            self._factor.value = _factor_of_trace(a, self._layout)
        space, functions = in_cells.function_space, [in_cells, *self._on_sides]
        nodal = [f.x.array.reshape(-1, math.prod(problem.shape)) for f in functions]
        for values in nodal:
            values[:] = 0
        at_nodes = self._legendre(space.ufl_element().basix_element.points)
        for source in located(problem):
            for place in source.places:
                nodes, share = space.dofmap.list[place.cells[0]], source.value / source.sharing
                sides = sides_at(place) if self._on_sides else []
                for side in sides:
                    delta = at_nodes.T @ self._delta_on(side, place)
                    nodal[1 + side][nodes] += delta * share / len(sides)
                if not sides:
                    nodal[0][nodes] += at_nodes.T @ self._legendre(place.reference) * share
        for function in functions:
            function.x.scatter_forward()
        self._values = problem.terms.values

    @cached_property
    def _factor(self) -> Scalar:
        return Scalar(self._problem.mesh)

    def _delta_on(self, side: int, place: Points) -> np.ndarray:
        """The Legendre coefficients of δ on one of the cell's facets, for the reference facet."""
        cell, degree = place.mesh.basix_cell(), 2 * self._layout.degree
        rule = on_side(place.mesh, degree, place.cells, side)
        weights = np.ones(1)
        if place.mesh.topology.dim > 1:
            weights = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][side], degree)[1]
        table = self._legendre(rule.reference)
        return np.linalg.pinv(table * weights @ table.T, 1e-10) @ self._legendre(place.reference)

    def _legendre(self, points: np.ndarray) -> np.ndarray:
        kind, cell = basix.PolynomialType.legendre, self._problem.mesh.basix_cell()
        points = np.ascontiguousarray(points)
        return basix.tabulate_polynomials(kind, cell, self._layout.degree, points)


def _factor_of_trace(a: Form, layout: Layout) -> float:
    """The sign, or other factor c, that a method has given the trace's equation against u's.

    What leaves a cell enters a facet. So c·a(w; v = 1) + a(w; v̂ = 1) = 0 for each basis function w
    of a flux or a trace, except for those that boundary conditions act on. Collective.
    """
    problem, (test, trial) = layout.problem, a.arguments()
    space, mesh = test.ufl_function_space(), problem.mesh
    probe = fem.Function(space)
    form = compile_form(replaced(a, {test: probe, trial: test}))
    one = ufl.as_ufl(problem.terms.one)
    one = ufl.as_vector([one] * problem.shape[0]) if problem.shape else one
    in_cells = layout.by_part(problem.named(one))
    images = []
    for values in (in_cells, layout.by_part({layout.traces[0].names[0]: one})):
        interpolated(probe, values)
        image = fem.assemble_vector(form)
        image.scatter_reverse(la.InsertMode.add)
        image.scatter_forward()
        images.append(image.array)
    of_cells, of_facets = images
    for part in in_cells:
        of_cells[cell_unknowns(part_of(space, part))] = 0
    exterior = problem.terms.domain.exterior
    of_cells[fem.locate_dofs_topological(space, mesh.topology.dim - 1, exterior)] = 0
    largest = max(mesh.comm.allgather(np.nanmax(np.abs(of_cells), initial=0)))
    telling = np.abs(of_cells) > 1e-6 * largest
    ratios = np.concatenate(mesh.comm.allgather(-of_facets[telling] / of_cells[telling]))
    return float(np.median(ratios)) if len(ratios) else 1.0
