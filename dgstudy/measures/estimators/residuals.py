"""The terms of the residual estimator, from an equation's strong form, flux and boundary data.

docs/estimators.md states them. The weights are constant on each cell, and kept for each component
of u, so that the fields of a system may differ in scale.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import ufl
from ufl import dot, inner, min_value

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.fenicsx.types import Expr, Form, Operand
from dgstudy.problems.expressions import replaced
from dgstudy.problems.facets import TINY, Facets
from dgstudy.problems.pairing import rearranged
from dgstudy.problems.terms import set_cellwise
from dgstudy.quadrature.sampling import Points, Sampler, cells_of, in_cells


class Weights:
    """Of the squared residuals. `update` gives them the current coefficients. Collective."""

    def __init__(self, d: Discretisation) -> None:
        self._d, problem = d, d.problem
        self._count = count = math.prod(problem.shape)
        self._ghosted = len(cells_of(problem.mesh, ghosts=True))
        self._function = problem.terms.cellwise(np.zeros((self._ghosted, 6 * count)))
        entries = list(self._function)
        self.cell, self._slope, self._cap, self.stiffness, self.layer, self.degree = (
            entries[i * count : (i + 1) * count] for i in range(6)
        )

    def flux(self, F: Facets) -> list[Expr]:
        """Of a flux's jump. The stiffer side takes it up."""
        pairs = zip(self._slope, self._cap, strict=True)
        return [min_value(F.h * least(F, slope), least(F, cap)) for slope, cap in pairs]

    def update(self) -> None:
        s = self._d.setting
        points = in_cells(s.mesh, 2)
        h = s.sizes("cell-diameter")[points.cells, :1]
        p = s.degree + (s.partition.extra[:, None] if s.partition else 0)
        kappa, c, speed = (np.maximum(mean, TINY) for mean in self._coefficients(points))
        layer = np.sqrt(kappa * c)
        columns = [
            1 / np.maximum(np.maximum(kappa * (p / h) ** 2, c), speed * p / h),
            1 / (p * kappa),
            1 / np.maximum(np.maximum(kappa * p / h, layer), speed),
            kappa,
            layer,
            p,
        ]
        values = np.zeros((self._ghosted, len(self._function)))
        values[: len(h)] = np.hstack([np.broadcast_to(v, (len(h), self._count)) for v in columns])
        set_cellwise(self._function, values)
        self._function.x.scatter_forward()

    def _coefficients(self, points: Points) -> list[np.ndarray]:
        """The cells' means of the least diffusion κ, the reaction c and the wind's speed."""
        d, problem = self._d, self._d.problem
        dim, wind, energy = problem.dimension, problem.model.wind, problem.model.energy
        fields = Functions(d).nodal() if problem.nonlinear else problem.symbols

        def means(entries: Sequence[Operand]) -> np.ndarray:
            sampler = Sampler(problem.at(ufl.as_vector(list(entries)), fields))
            if sampler.uniform:
                return sampler.distinct(points)
            shares = points.weights / points.weights.sum(axis=1, keepdims=True)
            return np.einsum("cp,cpi->ci", shares, sampler(points))

        units = [ufl.as_ufl(problem.terms.one * unit) for unit in _units(problem.shape)]
        tensors = means([entry for unit in units for entry in self._diffusion(unit)])
        kappa = np.linalg.eigvalsh(tensors.reshape(-1, len(units), dim, dim))[..., 0]
        constant = [
            replaced(energy(problem.state), {problem.state: e}) if energy else 0 for e in units
        ]
        return [kappa, means(constant), means([0 if wind is None else ufl.sqrt(dot(wind, wind))])]

    def _diffusion(self, unit: Expr) -> Iterator[Expr]:
        """The entries of the tensor K for which n·Kn is the penalty's weight of this component.

        Without the multipliers' share, as a large λ would make the estimate too small.
        """
        problem = self._d.problem
        F, weight = (
            self._d.setting.facets()[0],
            problem.coercive(problem.principal(mixed=True)).weight,
        )

        def along(*axes: int) -> Expr:
            direction = np.bincount(axes, minlength=problem.dimension)
            n = ufl.as_vector((direction / np.linalg.norm(direction)).tolist())
            return weight(replace(F, n=n, interior=False), unit, unit)

        for i, j in product(range(problem.dimension), repeat=2):
            yield along(i) if i == j else along(i, j) - (along(i) + along(j)) / 2


def least(F: Facets, value: Expr) -> Expr:
    return min_value(value("+"), value("-")) if F.interior else value


def residual_terms(d: Discretisation, weights: Weights, u: Expr) -> tuple[Form, Form]:
    """The terms of the equation's residuals, and of the jumps, for a function u of the space."""
    problem, s, fields = d.problem, d.setting, d.layout.fields(u)
    # A multiplier that the method has eliminated, as the pressure −λ div u.
    fields = {n: problem.at(value, fields) for n, value in problem.model.exact.items()} | fields
    value, flux = problem.u(fields), problem.flux(fields)
    assert flux is not None

    rows = problem.pairing.coercive  # the weights are by field, and the residuals by equation
    residual = problem.source - problem.strong_form(fields)
    if problem.in_time:
        residual -= problem.at(problem.added_time_term, d.layout.fields(d.solution))
    inside = _squared(rearranged(residual, rows), weights.cell)
    for name in d.layout.multipliers:
        violation = problem.at(problem.constraints[name], fields)
        inside += sum(weights.stiffness) / len(weights.stiffness) * inner(violation, violation)
    F = s.facets()[0]
    kink = rearranged(dot(F.jump(flux), F.n), rows)
    residuals = inside * s.dx + _squared(kink, weights.flux(F)) * F.measure
    jumps = ufl.Form([])
    if not all(element in ufl.H1 for element in _primal_elements(d)):
        jumps += _jump_term(d, weights, F, F.jump(value))
    # A flux of the method's own differs from that of u by a lifting of the jumps and of these gaps.
    for trace in d.layout.traces:
        jumps += _jump_term(d, weights, s.cell_boundaries(), value - fields[trace.names[0]])

    for b, F in zip(problem.boundaries, s.boundary(), strict=True):
        if b.kind in problem.equation.essential:
            jumps += _jump_term(d, weights, F, b.value - value)
            continue
        gap, factors = b.value - problem.boundary_value(b.kind, fields, b.alpha), weights.flux(F)
        if b in problem.slip:
            normal = dot(b.value - value, F.n) * F.n
            jumps += _jump_term(d, weights, F, normal)
            gap -= dot(gap, F.n) * F.n
        if b.alpha is not None:  # as α grows, the term becomes that of Dirichlet data
            alpha = b.alpha[0, 0] if b.alpha.ufl_shape else b.alpha  # its real part
            factors = [w / (1 + w * ufl.max_value(alpha, 0)) ** 2 for w in factors]
        residuals += _squared(rearranged(gap, rows), factors) * F.measure
    return residuals, jumps


def _jump_term(d: Discretisation, weights: Weights, F: Facets, jump: Expr) -> Form:
    """The energy that it takes to close a jump, by diffusion, in a layer, or against the wind."""
    p, wind = weights.degree[0], d.problem.model.wind
    p = ufl.max_value(p("+"), p("-")) if F.interior else p
    total = p**2 / F.h * d.problem.coercive(d.problem.principal(d.mixed)).weight(F, jump, jump)
    total += _squared(jump, [least(F, layer) for layer in weights.layer])
    if wind is not None:
        total += abs(dot(F.mean(wind), F.n)) / 2 * inner(jump, jump)
    return total * F.measure


def _squared(residual: Expr, factors: list[Expr]) -> Expr:
    components = list(residual) if residual.ufl_shape else [residual]
    return ufl.as_ufl(sum(w * r * r for w, r in zip(factors, components, strict=True)))


def _units(shape: tuple[int, ...]) -> list[Operand]:
    return [ufl.as_vector(row.tolist()) for row in np.eye(shape[0])] if shape else [1]


def _primal_elements(d: Discretisation) -> list[ufl.AbstractFiniteElement]:
    return [e for unknown in d.layout.unknowns if unknown.essential for e in unknown.elements]
