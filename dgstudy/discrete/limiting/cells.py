"""The cells of one rank, as a limiter sees them."""

from functools import cached_property
from itertools import combinations
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.limiting.data_range import data_range
from dgstudy.discrete.limiting.states import OfStates
from dgstudy.fenicsx.mesh import facets_per_cell, is_simplex
from dgstudy.quadrature.interior_facets import pairs
from dgstudy.quadrature.sampling import Points, Sampler, cells_of, in_cells, on_facets, on_side

type CellRows = np.ndarray | slice


class Cells:
    """The `cells` that a limiter is given.

    A function u is an array of values by cell, node and component, and results have their axes in
    that order too. All ranks must call `differences`, `largest` and `bounds_for` together.

    Attributes:
        law: The conservation law, as a numerical flux gets it.
        degree: That of the polynomials.
        flux_points: The points of the reference cell at which the method evaluates the flux.
        beyond: How far the cells' means have left the range of `bounds_for`.
    """

    def __init__(self, d: Discretisation) -> None:
        assert d.problem.model.law
        self.law, self._problem, self._mesh = d.problem.model.law, d.problem, d.space.mesh
        self._element = d.space.ufl_element().basix_element
        self.degree, self._own, self.beyond = self._element.degree, cells_of(self._mesh), 0.0
        self._sides = range(facets_per_cell(self._mesh))
        corners = basix.geometry(cell := self._mesh.basix_cell())
        self._middle = Points(self._mesh, self._own, corners.mean(axis=0, keepdims=True))
        self._centres = np.array([corners[f].mean(axis=0) for f in basix.topology(cell)[-2]])
        rules = {(i.integral_type(), i.metadata()["quadrature_degree"]) for i in d.L.integrals()}
        points = [
            self._rule(side, int(str(degree))).reference
            for kind, degree in sorted(rules)
            for side in ([None] if kind == "cell" else self._sides)
        ]
        self.flux_points = np.unique(np.vstack(points), axis=0)

    def mean(self, u: np.ndarray) -> np.ndarray:
        """By cell and component."""
        return np.einsum("cn,cnk->ck", self._mean_weights, u)

    def facet_means(self, u: np.ndarray) -> np.ndarray:
        """By cell, facet and component."""
        return self._on_facets @ u

    def at_flux_points(self, u: np.ndarray) -> np.ndarray:
        return np.tensordot(u, self._at_flux_points, (1, 1)).transpose(0, 2, 1)

    def at_points(self, u: np.ndarray) -> np.ndarray:
        """The values whose bounds the next means inherit, with those at the nodes.

        The mean is a convex combination of the facets' means and of one value from the interior,
        for which Zhang and Shu's Gauss–Lobatto rule gives the weight.
        """
        values, k = [self.at_flux_points(u), u], self.degree // 2
        if k:
            d = 3 if self._mesh.basix_cell().name == "tetrahedron" else 2
            weight = d / ((k + 1) * (k + d))
            inner = self.mean(u) - weight * self.facet_means(u).mean(axis=1)
            values.append(inner[:, None] / (1 - weight))
        return np.concatenate(values, axis=1)

    def linear_part(self, u: np.ndarray) -> np.ndarray:
        """At each facet's centre, what the L2 projection onto linear functions adds to the mean."""
        rule = self._rule(None, self.degree + 1)
        x = rule.reference - self._middle.reference
        tested = x.T * rule.reference_weights
        slope = np.linalg.solve(tested @ x, tested @ self._basis(rule.reference))
        return (self._centres - self._middle.reference) @ slope @ u

    def linear(self, deviations: np.ndarray) -> np.ndarray:
        """The linear function with the mean zero that fits these values at the facets' centres."""
        x, middle = self._element.points, self._middle.reference
        u = (x - middle) @ np.linalg.pinv(self._centres - middle) @ deviations
        return u - self.mean(u)[:, None]

    def differences(self, u: np.ndarray) -> np.ndarray:
        """The mean of u + bottom across each facet, less the cell's own.

        Beyond a wall lies the mirror image. At other boundaries u goes on linearly, through the
        Dirichlet data or through its own value.
        """
        level = u + self.bottom
        mean, (function, nodes) = self.mean(level), self._shared
        means = function.x.array.reshape(-1, u.shape[2])
        means[nodes[self._own]] = mean
        function.x.scatter_forward()
        across = means[nodes[self._neighbours[0]]] - mean[:, None]
        for kind, on, data in self._boundary:
            own = mean[on.cells]
            if kind == "slip":
                across[on.cells, on.side] = data(own[:, None])[:, 0] - own
                continue
            if kind == "dirichlet":
                value = np.average(data(on), axis=1, weights=on.reference_weights)
            else:
                value = self.facet_means(level[on.cells])[:, on.side]
            across[on.cells, on.side] = 2 * (value - own)
        return across

    def characteristics(self, u: np.ndarray) -> np.ndarray:
        """For a system in 1D, each cell's matrix whose rows are the unit eigenvectors at its mean.

        Elsewhere it is the identity: in several dimensions or in a vacuum they are not unique.
        """
        identity = np.eye(size := u.shape[2])
        if size == 1 or self._problem.dimension > 1:
            return identity
        jacobians = self._jacobian(self.mean(u)[:, None]).reshape(-1, size, size)
        vectors = np.linalg.eig(np.nan_to_num(jacobians, posinf=0, neginf=0))[1].real.swapaxes(1, 2)
        return np.where(np.linalg.cond(vectors)[:, None, None] < 1e5, vectors, identity)

    def positive(self, states: np.ndarray, rows: CellRows = slice(None)) -> np.ndarray:
        """The law's positive quantities, for states by cell and point. `rows` selects the cells."""
        return self._positive(states, rows)

    def speed(self, states: np.ndarray, rows: CellRows = slice(None)) -> np.ndarray:
        """Likewise, the largest wave speed along any axis."""
        return self._speeds(states, rows).max(axis=2, keepdims=True)

    def largest(self, values: np.ndarray) -> float:
        """On all ranks."""
        return max(self._mesh.comm.allgather(np.fmax.reduce(values.ravel(), initial=-np.inf)))

    def bounds_for(self, means: np.ndarray) -> tuple[float, float]:
        """The range of a scalar's data. The row's note tells if these means have left it."""
        low, high = self._range
        excess = self.largest(np.maximum(means - high, low - means))
        if excess > 1e-9 * max(high - low, abs(high)):
            self.beyond = max(self.beyond, excess)
        return low, high

    @cached_property
    def h(self) -> np.ndarray:
        """Each cell's longest edge."""
        cell = self._mesh.basix_cell()
        x = Points(self._mesh, self._own, basix.geometry(cell)).x
        first, second = np.transpose(basix.topology(cell)[1])
        return np.linalg.norm(x[:, first] - x[:, second], axis=2).max(axis=1)

    @cached_property
    def bottom(self) -> np.ndarray | float:
        """What turns the height of shallow water into its surface. For other laws it is zero."""
        if (bottom := self.law.stated.bottom) is None:
            return 0.0
        element = basix.ufl.element("DG", self._mesh.basix_cell(), self.degree)
        b = self._problem.terms.projection(ufl.as_ufl(bottom), element)
        values = b.x.array[b.function_space.dofmap.list[self._own]]
        return values[..., None] * np.eye(len(self.law.state))[0]

    @cached_property
    def opposite(self) -> np.ndarray | None:
        """The facet that faces each facet. Triangles and tetrahedra have none."""
        if is_simplex(self._mesh) and len(self._sides) > 2:
            return None
        sums = self._centres[:, None] + self._centres - 2 * self._middle.reference
        return np.abs(sums).sum(axis=2).argmin(axis=1)

    @cached_property
    def prediction(self) -> np.ndarray:
        """On simplices, the weights that take `differences` to the deviations at facets' centres.

        They are exact for linear functions. Each facet takes the neighbours between which it lies.
        """
        _, to_facets, to_neighbours = self._neighbours
        weights = np.zeros((len(self._own), len(self._sides), len(self._sides)))
        best = np.full(weights.shape[:2], -np.inf)
        for chosen in map(list, combinations(self._sides, len(self._sides) - 1)):
            own = np.zeros_like(weights)
            own[..., chosen] = to_facets @ np.linalg.pinv(to_neighbours[:, chosen])
            misfit = np.abs(own @ to_neighbours - to_facets).max(axis=2) / self.h[:, None]
            better = (least := np.where(misfit < 1e-8, own.min(axis=2), -np.inf)) > best + 1e-9
            weights[better], best[better] = own[better], least[better]
        return weights

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By cell and facet: the cell across it, and the ways to its centre and to that cell's.

        Each half of a way is measured within one cell, so that periodic seams need no care.
        """
        every = cells_of(self._mesh, ghosts=True)
        x = Points(self._mesh, every, np.vstack([self._middle.reference, self._centres])).x
        to_facets, across = x[:, 1:] - x[:, :1], np.repeat(every[:, None], len(self._sides), 1)
        ways = 2 * to_facets
        for pair in pairs(self._mesh):
            for own, other in (pair, pair[::-1]):
                across[own.cells, own.side] = other.cells
                way = to_facets[own.cells, own.side] - to_facets[other.cells, other.side]
                ways[own.cells, own.side] = way
        return across[self._own], to_facets[self._own], ways[self._own]

    @cached_property
    def _boundary(self) -> list[tuple[str, Points, Any]]:
        """The boundary's facets by kind and side, with what evaluates the outer state there."""
        p, law, found = self._problem, self.law, []
        for b in p.boundaries:
            value = b.value
            if law.stated.bottom is not None:
                value += law.stated.bottom * ufl.unit_vector(0, len(value))
            for on in on_facets(self._mesh, 2 * self.degree + 3, b.part.facets):
                data: Any = Sampler(value)
                if b.kind == "slip":
                    centre = Points(
                        self._mesh, on.cells, self._centres[on.side][None], None, on.side
                    )
                    data = OfStates(law.mirror(law.state, p.n), law.state, centre)
                found += [(b.kind, on, data)] * bool(len(on.cells))
        return found

    @cached_property
    def _shared(self) -> tuple[fem.Function, np.ndarray]:
        """A function that takes the means to the other ranks, with each cell's place in it."""
        function = fem.Function(
            fem.functionspace(self._mesh, ("DG", 0, self._problem.shape or None))
        )
        return function, function.function_space.dofmap.list[:, 0]

    @cached_property
    def _range(self) -> tuple[float, float]:
        return data_range(self._problem)

    @cached_property
    def _positive(self) -> OfStates:
        values = ufl.as_vector(list(self.law.stated.positive.values()))
        return OfStates(values, self.law.state, self._middle)

    @cached_property
    def _jacobian(self) -> OfStates:
        state = self.law.state
        return OfStates(self.law.jacobian(state, ufl.as_vector([1.0])), state, self._middle)

    @cached_property
    def _speeds(self) -> OfStates:
        axes = map(ufl.as_vector, np.eye(self._problem.dimension).tolist())
        speeds = ufl.as_vector([self.law.wave_speed(self.law.state, n) for n in axes])
        return OfStates(speeds, self.law.state, self._middle)

    @cached_property
    def _mean_weights(self) -> np.ndarray:
        rule = self._rule(None, 2 * self.degree + 4)
        return rule.weights @ self._basis(rule.reference) / rule.weights.sum(axis=1, keepdims=True)

    @cached_property
    def _on_facets(self) -> np.ndarray:
        rules = [self._rule(side, self.degree) for side in self._sides]
        return np.array(
            [np.average(self._basis(r.reference), 0, r.reference_weights) for r in rules]
        )

    @cached_property
    def _at_flux_points(self) -> np.ndarray:
        return self._basis(self.flux_points)

    def _rule(self, side: int | None, degree: int) -> Points:
        mesh = self._mesh
        return in_cells(mesh, degree) if side is None else on_side(mesh, degree, self._own, side)

    def _basis(self, points: np.ndarray) -> np.ndarray:
        return self._element.tabulate(0, points)[0, :, :, 0]
