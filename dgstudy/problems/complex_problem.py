"""A complex equation as a real system, in which each component is followed by its imaginary part.

Solvers, norms and audits see only that system. The functions of an equation, a method or a measure
are called on `ComplexProblem`, which shows it in complex terms, and what they return is split.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import ufl

from dgstudy.fenicsx.types import Expr, Shape
from dgstudy.formulas.complex_parts import is_complex, parts
from dgstudy.problems.expressions import components, replaced, stacked_shape, symbol
from dgstudy.problems.interface import Equation, Model, Operator
from dgstudy.problems.operators import Principal
from dgstudy.problems.pairing import Pairing
from dgstudy.problems.problem import Problem
from dgstudy.problems.reading import Boundary, ComplexModelError, ModelReader

_I: Expr = ufl.as_ufl(1j)
PARTS = ("_re", "_im")  # the endings of their names


def split(value: Expr, rank: int = 0) -> Expr:
    """A complex scalar or vector as a real vector; with `rank` 1, its flux as a real matrix."""
    both, rest = parts(value), (slice(None),) * rank
    if len(both[0].ufl_shape) == rank:
        return ufl.as_tensor(both)
    return ufl.as_tensor([part[i, *rest] for i in range(both[0].ufl_shape[0]) for part in both])


def half(value: Expr, shape: Shape, which: int) -> Expr:
    """The real (0) or the imaginary (1) part, of this shape, of a value that has been split."""
    entries = components(value)[which::2]
    return ufl.as_vector(entries) if shape else entries[0]


def joined(value: Expr, shape: Shape) -> Expr:
    """The inverse of `split`."""
    return half(value, shape, 0) + _I * half(value, shape, 1)


def _number(factor: Expr | None) -> Expr | None:
    """The complex number by which a real matrix multiplies."""
    return factor if factor is None or not factor.ufl_shape else factor[0, 0] + _I * factor[1, 0]


@dataclass(frozen=True, eq=False)
class SplitEquation(Equation):
    """The real system for an equation with complex fields."""

    paired: frozenset[str] = frozenset()  # the coefficients that arrive as their two parts

    def __call__(self, problem: Any, /, **arguments: Any) -> Model:  # type: ignore[override]
        given = {name: value for name, value in arguments.items() if name not in self.fields}
        for name in self.paired:
            whole = [slice(None)] * (len(given[name].ufl_shape) - 1)
            real, imaginary = (given[name][i, *whole] for i in range(2))
            given[name] = real + 1j * imaginary
        return ComplexProblem(problem, super().__call__, given).split_model()

    def shapes_in(self, dimension: int) -> dict[str, Shape]:
        return {n: (2 * max(s, default=1),) for n, s in super().shapes_in(dimension).items()}

    def variables(self, dimension: int) -> list[str]:
        return [name + part for name in super().variables(dimension) for part in PARTS]

    def suffixes(self, shape: Shape) -> list[str]:
        if not shape:
            return list(PARTS)
        own = super().suffixes((shape[0] // 2,) * (shape[0] > 2))
        return [suffix + part for suffix in own for part in PARTS]


class ComplexProblem(Problem):
    """The `real` problem in complex terms. It has the same data, and cannot be sampled."""

    def __init__(self, real: Problem, state: Callable[..., Model], given: dict[str, Any]) -> None:
        """`state` is the equation's function, and `given` are its coefficients."""
        self.real, self.terms, self.equation = real, real.terms, real.equation
        self.mesh, self.x, self.n, self.t = real.mesh, real.x, real.n, real.t
        self.dimension, self.in_time = real.dimension, real.in_time
        self.shapes = Equation.shapes_in(self.equation, self.dimension)
        self.shape = stacked_shape(list(self.shapes.values()))
        self.state, self._multipliers = symbol(self.mesh, self.shape), {}
        self.symbols, self.pairing, self._attributes = self.named(self.state), Pairing(), {**given}
        read = ModelReader(self, None)
        self.model = model = read.model(state(self, **self.symbols, **given))
        self._attributes |= model.attributes
        self._strong = read.expression(model.strong, "strong")
        self._flux = None if model.flux is None else read.expression(model.flux, "flux", 1)
        self._conditions = {
            kind: read.condition(kind, self._flux, self.pairing)
            for kind, shape in self.equation.boundaries.items()
            if shape == "solution" and not self.is_slip(kind)
        }

    def __getattr__(self, name: str) -> Any:
        """The data are the real problem's, which an audit may have changed."""
        if name in ("source", "initial", "initial_velocity"):
            return joined(getattr(self.real, name), self.shape)
        if name in ("impulse", "time_order", "own_time_orders", "constraints", "interfaces"):
            return getattr(self.real, name)
        if name == "exact":
            return self.real.exact and self.joined_fields(self.real.exact)
        if name == "capacities":
            return {field: _number(c) for field, c in self.real.capacities.items()}
        if name == "boundaries":
            return [self._joined_boundary(b) for b in self.real.boundaries]
        return super().__getattr__(name)

    def _joined_boundary(self, b: Boundary) -> Boundary:
        return replace(b, value=joined(b.value, self.shape), alpha=_number(b.alpha))

    def joined_fields(self, fields: Mapping[str, Expr]) -> dict[str, Expr]:
        """A method's further field is a scalar if it has two parts."""
        shapes = {n: (len(value) // 2,) * (len(value) > 2) for n, value in fields.items()}
        return {n: joined(value, self.shapes.get(n, shapes[n])) for n, value in fields.items()}

    def at[T](self, expression: T, fields: Mapping[str, Expr]) -> T:
        u = self.u(fields)
        return replaced(expression, {self.state: u, self.real.state: split(u)})

    def in_parts[T](self, expression: T) -> T:
        """With the real problem's symbol in place of this one's."""
        return replaced(expression, {self.state: joined(self.real.state, self.shape)})

    @cached_property
    def rest(self) -> Expr:
        return joined(self.real.rest, self.shape)  # UFL's derivative of |u| is for real u

    @cached_property
    def nonlinear(self) -> bool:
        return self.real.nonlinear

    def coercive(self, operator: Principal) -> Principal:
        return operator

    def _with_marks(self, expression: Expr, role: str) -> Expr:
        return expression

    def split_model(self) -> Model:
        model = self.model
        capacities = model.capacity if isinstance(model.capacity, Sequence) else [model.capacity]
        refused = {
            "fields on regions, and interface conditions, must be real. State the real and the "
            "imaginary part as two fields": bool(self.equation.regions or model.interfaces),
            "complex numbers have no order, so there is no lower bound. Remove it": (
                model.lower_bound is not None
            ),
            "the wind must be real, as upwinding needs its direction. Write the imaginary part "
            "as a term of your own equation": is_complex(model.wind),
            "Model.capacity must be real. Write the term out, as in 1j*Dt(u)": any(
                map(is_complex, capacities)
            ),
        }
        for reason in filter(refused.get, refused):
            raise ComplexModelError(reason)

        def by_field(whole: Expr, rank: int = 0) -> list[Expr]:
            rows, rest = split(self.in_parts(whole), rank), (slice(None),) * rank
            order = iter(range(rows.ufl_shape[0]))
            sizes = (shape[0] for shape in self.real.shapes.values())
            return [ufl.as_tensor([rows[next(order), *rest] for _ in range(n)]) for n in sizes]

        def natural(term: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
            def part(data: Expr, v: Expr, which: int) -> Expr:
                return parts(term(joined(data, self.shape), half(v, self.shape, which)))[which]

            return lambda data, v: part(data, v, 0) + part(data, v, 1)

        def energy(e: Expr) -> Expr:
            own = model.energy
            assert own
            return self._of_each_part(lambda w, _: own(w), e, e)

        conditions = {
            k: c for k, c in self._conditions.items() if k in model.boundary and c is not None
        }
        return Model(
            strong=by_field(self._strong),
            flux=None if self._flux is None else by_field(self._flux, 1),
            boundary={kind: by_field(condition) for kind, condition in conditions.items()},
            operator=self._split_operator(),
            natural={kind: natural(term) for kind, term in model.natural.items()},
            energy=model.energy and energy,
            wind=None if model.wind is None else parts(self.in_parts(model.wind))[0],
            capacity=model.capacity,
            rates=model.rates,
            reference=model.reference,
            stated=self,
        )

    def _of_each_part(self, product: Callable[..., Expr], u: Expr, v: Expr) -> Expr:
        """The real part of a Hermitian product, however that was spelt for real functions."""
        terms = (product(half(u, self.shape, i), half(v, self.shape, i)) for i in range(2))
        first, second = (parts(self.in_parts(term))[0] for term in terms)
        return first + second

    def _split_operator(self) -> Operator | None:
        """The equation's own penalty terms hold for each part, unless the flux mixes these."""
        if self.model.operator is None or is_complex(self._flux):
            return None
        own, each = self.principal(), self._of_each_part
        return Operator(
            energy=lambda u, v: each(own.energy, u, v),
            flux=lambda F, u: split(self.in_parts(own.flux(F, joined(u, self.shape)))),
            jump=lambda F, u: split(own.jump(F, joined(u, self.shape))),
            weight=lambda F, a, b: each(lambda x, y: own.weight(F, x, y), a, b),
            trace=lambda F, u, v: each(lambda x, y: own.trace(F, x, y), u, v),
        )
