"""A conservation law as functions of a state, for numerical fluxes, limiters and measures."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import ufl
from ufl import div, dot, grad
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from dgstudy.errors import DataError
from dgstudy.fenicsx.types import Expr
from dgstudy.problems.expressions import degrees_in, replaced, symbol
from dgstudy.problems.facets import TINY
from dgstudy.problems.interface import Model
from dgstudy.problems.laws.interface import Law
from dgstudy.problems.symbols import SymbolicProblem


class ConservationLaw:
    """The `law` that a numerical flux is given, and that a method finds in `s.problem.model.law`.

    A state u is one vector of all fields' components, or a scalar. n is a unit vector.

    Attributes:
        stated: The `Law` that the equation has returned, in terms of `state`.
        scalar: Whether the state is a scalar.
    """

    def __init__(self, problem: SymbolicProblem, stated: Law, stack: Callable[..., Expr]) -> None:
        """`stack` joins one expression for each field, and checks their shapes."""
        self.stated, self.state, self.scalar = stated, problem.state, not problem.shape
        self.name, self.label = problem.equation.name, problem.equation.label
        self._problem, self._stack = problem, stack
        self._flux = stack(stated.flux, "flux", 1)
        self._n = symbol(problem.mesh, (problem.dimension,))
        self._sides: tuple[Expr, Expr] | None = None

    def flux(self, u: Expr, n: Expr | None = None) -> Expr:
        """F(u)·n, or without n all of F(u)."""
        return self.at(self._flux, u) if n is None else dot(self.at(self._flux, u), n)

    def jacobian(self, u: Expr, n: Expr) -> Expr:
        """The derivative of F(u)·n by u."""
        return dot(self.at(self._derivative, u), n) if self.scalar else self.at(self._matrix, u, n)

    def wave_speed(self, u: Expr, n: Expr) -> Expr:
        """A bound on the moduli of that Jacobian's eigenvalues."""
        given: Any = self.stated.wave_speed
        if given is not None:
            plain = isinstance(given, ufl.core.expr.Expr) or not callable(given)
            return self.at(abs(given if plain else given(self._n)), u, n)
        if self.scalar or self.stated.waves:
            lowest, highest = self.waves(u, n)
            return abs(highest) if self.scalar else ufl.max_value(-lowest, highest)
        # The eigenvalues are real, and the sum of their fourth powers is the trace of A⁴.
        square = dot(A := self.jacobian(u, n), A)
        return ufl.sqrt(ufl.sqrt(abs(ufl.inner(square, square.T)) + TINY))

    def waves(self, u: Expr, n: Expr) -> tuple[Expr, Expr]:
        """The lowest and the highest of those eigenvalues, or bounds on them."""
        if self.stated.waves:
            lowest, highest = self.stated.waves(self._n)
            return self.at(lowest, u, n), self.at(highest, u, n)
        if self.scalar:
            return (speed := self.jacobian(u, n)), speed
        return -(speed := self.wave_speed(u, n)), speed

    def fields(self, u: Expr) -> list[Expr]:
        """The state's fields, in the order of their declaration."""
        return list(self._problem.named(u).values())

    def entropy(self, u: Expr) -> Expr | None:
        """The stated one, or u²/2 for a scalar law."""
        if self.stated.entropy is None:
            return u**2 / 2 if self.scalar else None
        return self.at(self.stated.entropy, u)

    def positive(self, u: Expr) -> dict[str, Expr]:
        """By name, what an admissible state does not have negative."""
        return {name: self.at(value, u) for name, value in self.stated.positive.items()}

    def mirror(self, u: Expr, n: Expr) -> Expr:
        """The state behind a wall."""
        if self.stated.mirror:
            return self.at(self._stack(self.stated.mirror(self._n), "mirror"), u, n)
        if not any(self._problem.shapes.values()):
            raise DataError(
                f"problem.boundary: a slip wall mirrors a vector field, and {self.label} has none. "
                'Take "dirichlet" or "outflow", or give the Law a mirror'
            )
        mirrored = [w - 2 * dot(w, n) * n if w.ufl_shape else w for w in self.fields(u)]
        return self._stack(mirrored, "mirror")

    def conserved(self, primitive: Sequence[Expr]) -> Expr:
        """The state that has these values of the variables in which a study gives its data."""
        convert = self.stated.conserved
        return self._stack(convert(*primitive) if convert else primitive, "conserved")

    def degree_of(self, expression: Expr) -> float:
        """As a polynomial in `state`, or inf."""
        return max(degrees_in(expression, [self.state]), default=0)

    def between(self, left: Expr, right: Expr) -> "ConservationLaw":
        """The law on interior facets, where coefficients may jump.

        `left` takes those of the "+" side, `right` those of the other, and any other state gives
        the mean of both results.
        """
        law = copy(self)
        law._sides = left, right
        return law

    def at(self, expression: object, u: Expr, n: Expr | None = None) -> Expr:
        """An expression in `state`, at the state u."""
        value = ufl.as_ufl(expression)
        mapping = {self.state: u} | ({} if n is None else {self._n: n})
        data = [
            terminal
            for terminal in traverse_unique_terminals(value)
            if isinstance(terminal, ufl.Coefficient | ufl.SpatialCoordinate)
            and not any(terminal is own for own in (self.state, self._n))
        ]
        if not (self._sides and data):
            return replaced(value, mapping)
        sides = [side for side, own in zip("+-", self._sides, strict=True) if own is u] or "+-"
        values = [replaced(value, mapping | {c: c(side) for c in data}) for side in sides]
        return sum(values) / len(values)

    @cached_property
    def _derivative(self) -> Expr:
        return expand_derivatives(ufl.diff(self._flux, self.state))

    @cached_property
    def _matrix(self) -> Expr:
        return expand_derivatives(ufl.diff(dot(self._flux, self._n), self.state))

    def model(self) -> Model:
        """The law as any other equation states itself."""
        p, stated = self._problem, self.stated
        # UFL refuses the divergence of a constant, which the flux of a constant state may be.
        strong = div(self._flux + p.terms.zero * p.x[0] * self._flux)
        if stated.bottom is not None:
            height, *_ = self.fields(self.state)
            weight = p.terms.gradient(stated.bottom) * height * self.gravity
            strong += ufl.as_vector([0, *weight])
        viscous, natural = None, p.terms.zeros(p.shape)
        if stated.diffusion is not None:
            viscous = [stated.diffusion * grad(w) for w in self.fields(self.state)]
            strong -= div(whole := self._stack(viscous, "diffusion", 1))
            natural += dot(whole, p.n)
        return Model(
            strong=self.fields(strong),
            flux=viscous,
            boundary=dict.fromkeys(("outflow", "slip"), self.fields(natural)),
            reference=lambda element, mixed: "",
            law=self,
        )

    @property
    def gravity(self) -> Expr:
        """The coefficient of that name, which a law with a bottom has."""
        return getattr(self._problem, "gravity")  # noqa: B009
