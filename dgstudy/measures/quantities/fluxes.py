"""The integral of the natural data over parts of the boundary, so that they balance the source.

With a constant for the test function, the residual's terms on a part are minus the numerical flux
through it. Where u is prescribed strongly, the flux is the residual of those unknowns. One that
two parts share is divided by the solution's own flux through each, and what is left by facets.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.integrals import data_degree
from dgstudy.discrete.solving.cases import CaseSolution
from dgstudy.discrete.spaces.essential import prescribed
from dgstudy.discrete.spaces.interpolation import facet_patches, interpolate, interpolated
from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Form
from dgstudy.measures.errors.error_norms import noise, perturbed
from dgstudy.measures.quantities.scalars import Quantity, flux_columns
from dgstudy.problems.facets import on_own_facet
from dgstudy.problems.terms import set_cellwise
from dgstudy.quadrature.sampling import Sampler, cell_facets, integrals, on_facets
from dgstudy.solvers.matrix import EPS


class Fluxes:
    """The numerical flux of the solution through parts of the boundary.

    `parts` holds each one's facets, by the name that its columns start with. All ranks must build
    it and call its methods together.
    """

    def __init__(self, d: Discretisation, parts: Mapping[str, np.ndarray]) -> None:
        problem, mesh = d.problem, d.space.mesh
        self._d, self._parts = d, parts
        # One compiled form serves all parts, each of which sets this to 1 on its own facets.
        self._chosen = problem.terms.cellwise(np.zeros(cell_facets(mesh).shape))
        chosen, ds = on_own_facet(self._chosen, mesh), ufl.Measure("ds", mesh)
        if d.forms.flux is not None:
            self._cells = fem.functionspace(mesh, ("DG", 0, problem.shape or None))
            given, test = d.forms.flux, chosen * ufl.TestFunction(self._cells)
            pieces = (
                [(F.measure, g) for F, g in given] if isinstance(given, list) else [(ds, given)]
            )
            if d.layout.traces and problem.impulse:  # such a load is a source, and no flux
                pieces.append((ds, -d.impulses.on_facets))
            terms = (ufl.inner(d.at_solution(value), test) * over for over, value in pieces)
            self._given = d.complete(sum(terms, ufl.Form([])))
            return
        if any(unknown.counterpart and not unknown.on_facets for unknown in d.layout.unknowns):
            raise CaseError(
                f"measure.fluxes needs the numerical flux of {d.method.label}, as it has further "
                "fields. Give it as Forms(..., flux=...)"
            )
        self._work = fem.Function(d.space)
        self._residual = -d.L if d.nonlinear else d.at_solution(d.a) - d.L
        for change in d.time_terms.values() if problem.in_time else ():
            self._residual += d.complete(d.at_solution(change))
        one_sided = [i for i in self._residual.integrals() if i.integral_type() == "exterior_facet"]
        self._terms = ufl.Form([i.reconstruct(chosen * i.integrand()) for i in one_sided])
        v = problem.u(d.layout.fields(ufl.TestFunction(d.space)))
        own = ufl.inner(ufl.dot(problem.flux(d.fields), problem.n), v)
        self._own = d.complete(chosen * own * ds + self._terms)
        units = [ufl.unit_vector(i, *problem.shape) for i in range(*problem.shape or [0])] or [1]
        constants = (d.layout.extended(problem.named(problem.terms.one * e)) for e in units)
        self._ones = np.array(
            [d.unknowns_of(interpolated(self._work, d.layout.by_part(c))) for c in constants]
        )

    def values(self, solution: CaseSolution) -> Iterator[Quantity]:
        problem, mesh = self._d.problem, self._d.space.mesh
        fluxes = self.computed()
        with perturbed(solution, noise(solution) * solution.solved.noise_factor):
            floors = np.abs(self.computed() - fluxes).max() + 100 * EPS * np.abs(fluxes).max()
        for (part, facets), computed in zip(self._parts.items(), fluxes, strict=True):
            exact = [None] * len(computed)
            if problem.exact:
                sampler = Sampler(ufl.dot(problem.flux(problem.exact), problem.n))
                rules = on_facets(mesh, data_degree(self._d.degree) + 6, facets)
                sums = integrals([(sampler, rule) for rule in rules], len(computed), mesh.comm)
                exact, floors = sums[0].tolist(), floors + 100 * EPS * sums[1].max()
            for name, value, true in zip(flux_columns(problem, part), computed, exact, strict=True):
                yield Quantity(name, float(value), true, float(floors))

    def computed(self) -> np.ndarray:
        """The fluxes by part and component."""
        d = self._d
        if d.forms.flux is not None:
            local = [self._of_given(facets) for facets in self._parts.values()]
            return d.space.mesh.comm.allreduce(np.array(local))
        shares = [0 * self._ones[0] for _ in self._parts]
        for share, facets in zip(shares, self._parts.values(), strict=True):
            self._choose(facets)
            share -= d.vector(self._terms if self._terms.integrals() else None)
            if d.lifted:
                share -= self._lifted_share(d.lifted.residual(facets))
        if d.essential.bcs:
            residual = d.vector(self._residual) + (d.lifted.residual() if d.lifted else 0)
            everywhere, touching = self._strong(d.problem.terms.domain.exterior)
            rest = (residual - everywhere) / np.maximum(touching, 1)
            for share, facets in zip(shares, self._parts.values(), strict=True):
                own, count = self._strong(facets)
                share += (own + count * rest) * d.subspace.marked(d.essential.constrained)
        return d.space.mesh.comm.allreduce(np.array(shares) @ self._ones.T)

    def derivative(
        self, facets: np.ndarray, component: int
    ) -> tuple[Callable[[], np.ndarray], np.ndarray | float]:
        """That of one flux by the unknowns is the function's value, plus Aᵀ times the weights."""
        d = self._d
        if d.forms.flux is not None:
            unit = fem.Function(self._cells)
            unit.x.array[component :: self._cells.dofmap.index_map_bs] = 1
            return lambda: self._slope(self._given, unit, facets), 0.0
        if d.forms.lifting and d.forms.lifting.each_facet:
            raise CaseError(
                f"measure.goal: the flux of {d.method.label} holds a lifting of each facet, which "
                "is not differentiated. Take a point value, a functional, or another method"
            )
        ones, weights = self._ones[component], np.zeros(d.owned)
        terms = [(self._terms, -ones, facets)]
        if d.essential.bcs:
            held = d.subspace.marked(d.essential.constrained)
            strong = np.concatenate([own for _, own, _ in prescribed(d.layout, d.forms)])
            weights = ones * held * self._strong(facets)[1] / np.maximum(self._strong(strong)[1], 1)
            terms += [(self._own, ones * held, np.intersect1d(strong, facets))]
            terms += [(self._own, -weights, strong)]

        def slope() -> np.ndarray:
            total = np.zeros(d.owned)
            for form, test, where in terms:
                d.store(test, self._work)
                total += self._slope(form, self._work, where)
            return total

        return slope, weights

    def _slope(self, form: Form, test: fem.Function, facets: np.ndarray) -> np.ndarray:
        """The derivative by the solution of a linear form's value at `test`, on these facets."""
        self._choose(facets)
        if self._d.solution not in form.coefficients():
            return np.zeros(self._d.owned)
        value = ufl.replace(form, {form.arguments()[0]: test})
        return self._d.vector(expand_derivatives(ufl.derivative(value, self._d.solution)))

    def _lifted_share(self, residual: np.ndarray) -> np.ndarray:
        """A lifting of all facets at once has no share by facet, so it may carry no flux."""
        d = self._d
        if d.forms.lifting and not d.forms.lifting.each_facet:
            sums = np.array([self._ones @ residual, np.abs(self._ones) @ np.abs(residual)])
            net, size = d.space.mesh.comm.allreduce(sums)
            if (np.abs(net) > 1e-8 * size + 1e-12).any():
                raise CaseError(
                    f"measure.fluxes needs the numerical flux of {d.method.label}, as its lifting "
                    "takes all facets at once. Give it as Forms(..., flux=...)"
                )
        return residual

    def _strong(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution's own flux through those of the facets that have strong data.

        The second array counts, for each unknown, how many of these facets touch it.
        """
        d = self._d
        data = [(i, np.intersect1d(own, facets), g) for i, own, g in prescribed(d.layout, d.forms)]
        self._choose(np.concatenate([own for _, own, _ in data]))
        patches = [patch for datum in data for patch in facet_patches(d.space, *datum)]
        return d.vector(self._own), d.subspace.marked(interpolate(self._work, patches))

    def _of_given(self, facets: np.ndarray) -> np.ndarray:
        self._choose(facets)
        vector = fem.assemble_vector(self._d.compiled(self._given))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array.reshape(-1, vector.block_size)[: vector.index_map.size_local].sum(0)

    def _choose(self, facets: np.ndarray) -> None:
        set_cellwise(self._chosen, np.isin(cell_facets(self._d.space.mesh), facets).astype(float))
