"""From a study's table and an equation's model to a problem's expressions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from dgstudy.errors import DataError
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr
from dgstudy.formulas.complex_parts import is_complex
from dgstudy.problems.expressions import replaced, stacked
from dgstudy.problems.interface import LAW, Fields, Model
from dgstudy.problems.laws.interface import Law
from dgstudy.problems.laws.law import ConservationLaw
from dgstudy.problems.pairing import Pairing, by_shape, rearranged
from dgstudy.problems.symbols import SymbolicProblem
from dgstudy.problems.terms import BoundaryPart
from dgstudy.problems.time_derivative import TimeDerivative, derivatives_in, steady_part


@dataclass(frozen=True, eq=False)
class Boundary:
    part: BoundaryPart
    kind: str
    value: Expr
    alpha: Expr | None = None

    @property
    def given(self) -> bool:
        """Whether the user wrote the value, so that it may disagree with the other data."""
        return self.part.condition.value is not None


class ComplexModelError(DataError):
    """An equation has an imaginary part where none can be."""


def _flat(*entries: object) -> list[object]:
    return [e for v in entries for e in (v if isinstance(v, Sequence) else [v])]


def derivatives_of(model: Model) -> list[TimeDerivative]:
    return derivatives_in(*_flat(model.strong, model.flux, *model.boundary.values()))


def _require_real(model: Model, label: str) -> None:
    entries = _flat(model.strong, model.flux, model.capacity, *model.boundary.values())
    if any(map(is_complex, entries)):
        raise ComplexModelError(
            f'{label} is complex for these parameters. Add "+ 0j" to a formula in [problem]'
        )


class ModelReader:
    """Reads a study's data and an equation's model, and checks their shapes."""

    def __init__(self, problem: SymbolicProblem, frozen_at: Expr | None) -> None:
        self._problem, self._frozen_at = problem, frozen_at
        self._terms, self._equation = problem.terms, problem.equation

    def _datum(self, key: str) -> Expr | None:
        p = self._problem
        datum = self._terms.get(key, None)
        if datum is None or self._frozen_at is None:
            return datum
        return replaced(datum, {p.state: self._frozen_at})

    def capacities(self) -> Fields:
        """The coefficient of each field's time derivative, from the equation and the study."""
        p = self._problem
        own, primal, found = p.model.capacity, self._equation.primal, {}
        if own is not None:
            parts = list(map(ufl.as_ufl, own if isinstance(own, Sequence) else [own] * len(primal)))
            if len(parts) != len(primal) or any(part.ufl_shape for part in parts):
                raise DataError(f"{self._equation.label}: capacity needs one scalar for each field")
            found = dict(zip(primal, parts, strict=True))
        for name, key in self._equation.capacities.items():
            if (given := self._datum(key)) is not None:
                found[name] = found.get(name, 1) * given
        return found

    def model(self, model: object) -> Model:
        """What the equation has returned. In a steady study, its derivatives in time vanish."""
        if isinstance(model, Law) != (self._equation.extends == LAW):
            raise DataError(
                f"{self._equation.label}: a function under dgstudy.conservation_law returns "
                "dgstudy.Law(flux, ...), and one under dgstudy.equation returns dgstudy.Model"
            )
        if isinstance(model, Law):
            return ConservationLaw(self._problem, model, self.expression).model()
        if not isinstance(model, Model):
            raise DataError(f"{self._equation.label} must return dgstudy.Model(strong, ...)")
        if self._problem.state is self._terms.state:
            _require_real(model, self._equation.label)
        if self._problem.in_time or not derivatives_of(model):
            return model

        def steady(entry: Any) -> Any:
            return list(map(steady, entry)) if isinstance(entry, Sequence) else steady_part(entry)

        boundary = {kind: steady(value) for kind, value in model.boundary.items()}
        return replace(
            model, strong=steady(model.strong), flux=steady(model.flux), boundary=boundary
        )

    def time_order(self) -> int:
        """That of the highest derivative in time: the equation's own, or the study's."""
        p, equation, table = self._problem, self._equation, self._terms.table
        own, asked = max(p.own_time_orders, default=0), table.time_derivative
        if own > (asked or 2):
            raise DataError(
                f"{equation.label} has a derivative in time of order {own}, "
                + (f"but problem.time_derivative is {asked}" if asked else "and 2 is the most")
            )
        if own >= (asked or 1) and p.capacities:
            raise DataError(
                f"problem.capacity: {equation.label} states its derivatives in time by Dt, so a "
                "capacity has no place. Give the equation a coefficient for them"
            )
        for kind in equation.essential:
            if derivatives_of(Model([], boundary={kind: p.model.boundary.get(kind, [])})):
                raise DataError(f'{equation.label}: "{kind}" gives u itself, so it may not hold Dt')
        return asked or own or 1

    def arguments(self) -> dict[str, object]:
        """The coefficients and choices with which the equation's function is called."""
        equation, chosen = self._equation, self._terms.table.choices
        choices = {
            key: chosen.get(key, equation.parameters[key].default) for key in equation.choices
        }
        return choices | {
            name: self._coefficient(key) for key, name in equation.coefficients.items()
        }

    def _coefficient(self, key: str) -> Expr | None:
        p = self._problem
        default = self._equation.parameters[self._equation.coefficients[key]].default
        if key in self._terms.table.data or default is None:
            return self._datum(key)
        if np.ndim(default):
            return ufl.as_tensor((1.0 * np.asarray(default)).tolist())
        if isinstance(default, complex):
            value = ufl.as_ufl(default) * self._terms.one
            vector = self._equation.shapes.get(key) == "vector"
            return ufl.as_vector([value] * p.dimension) if vector else value
        if self._equation.shapes.get(key) == "vector":
            return ufl.as_vector([Scalar(p.mesh, default)] * p.dimension)
        return self._terms.one if default == 1 else Scalar(p.mesh, default)

    def expression(self, value: Expr | Sequence[Expr], name: str, rank: int = 0) -> Expr:
        """One of the model's expressions, or one for each primal field, stacked."""
        p = self._problem
        primal, label = self._equation.primal, f"{self._equation.label}: {name}"
        parts = list(value) if isinstance(value, Sequence) else [value]
        if not all(isinstance(part, ufl.core.expr.Expr) for part in parts):
            raise DataError(f"{label} must be a UFL expression, with no measure such as dx")
        if len(parts) != len(primal):
            raise DataError(f"{label} needs one expression for each of {', '.join(primal)}")
        shapes = [p.shapes[field] + (p.dimension,) * rank for field in primal]
        parts = by_shape(parts, shapes)
        for field, part, wanted in zip(primal, parts, shapes, strict=True):
            if part.ufl_shape != wanted:
                raise DataError(
                    f"{label} has the shape {part.ufl_shape}, but {field} needs {wanted}"
                )
        return stacked(parts, rank)

    def condition(self, kind: str, flux: Expr | None, pairing: Pairing) -> Expr | None:
        p = self._problem
        if kind in p.model.boundary:
            value = p.model.boundary[kind]
            if self._equation.boundaries[kind] == "solution":
                listed = self.expression(value, f'boundary["{kind}"]')
                essential = kind in self._equation.essential  # values of the fields, in their order
                return listed if essential else rearranged(listed, pairing.order)
            return ufl.as_tensor(value)
        if kind in self._equation.essential:
            return p.state
        if flux is None:
            return None
        natural = ufl.dot(flux, p.n)
        if p.is_slip(kind) and p.shape != (p.dimension,):
            raise DataError(f"{self._equation.label}: slip needs one vector field")
        return natural + ufl.dot(p.state - natural, p.n) * p.n if p.is_slip(kind) else natural

    def exact(self) -> Fields | None:
        p = self._problem
        terms, equation = self._terms, self._equation
        if "exact" not in terms.table.data:
            return None
        exact = {
            name: terms.get(equation.key("exact", name), terms.zeros(shape))
            for name, shape in p.shapes.items()
        }
        if law := p.model.law:
            return p.named(law.conserved(list(exact.values())))
        for name, default in p.model.exact.items():
            derived = p.confined({name: p.at(default, exact)})[name]
            exact[name] = terms.get(equation.key("exact", name), derived)
        return exact

    def given(self, kind: str, default: Expr) -> Expr:
        """The source, initial value or initial velocity of each field that has one in the study."""
        p, equation = self._problem, self._equation
        keys = {name: equation.key(kind, name) for name in equation.primal}
        keys = equation.velocities if kind == "initial_velocity" else keys
        given = {name: self._datum(key) for name, key in keys.items()}
        if kind == "initial" and (law := p.model.law):
            keys = {name: self._equation.key("exact", name) for name in given}
            exact = {n: self._terms.get(keys[n], self._terms.zeros(p.shapes[n])) for n in given}
            return law.conserved([exact[n] if v is None else v for n, v in given.items()])
        return p.u(p.named(default) | {n: v for n, v in given.items() if v is not None})

    def boundary(self, part: BoundaryPart, data_of: Callable[..., Expr]) -> Boundary:
        """The condition on a part. `data_of` gives the data that a solution has for a kind."""
        p = self._problem
        terms, condition, kind = self._terms, part.condition, part.condition.kind
        alpha, shape = None, self._equation.boundaries[kind]
        if kind == "robin" and kind not in p.model.boundary:
            alpha = terms.one if condition.alpha is None else terms.expression(condition.alpha)
        law = p.model.law if kind == "dirichlet" else None
        if condition.value is not None:
            value = terms.expression(condition.value)
            value = law.conserved(law.fields(value)) if law else value
            value = p.confined_rows(value) if shape == "solution" else value
        elif p.exact:
            value = data_of(kind, p.exact, alpha)
        elif law and law.stated.positive:  # for which zero is no state
            value = self.given("initial", p.state)
        else:
            value = terms.zeros({"vector": (p.dimension,), "solution": p.shape}.get(shape, ()))
        if shape == "pair" and not value.ufl_shape:  # u gives both
            value = data_of(kind, p.named(value))
        # A datum that UFL knows to vanish would drop its integral, and might leave a form empty.
        return Boundary(part, kind, value + terms.zeros((2,)) if shape == "pair" else value, alpha)
