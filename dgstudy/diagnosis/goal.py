"""The error in a study's goal, by the case's own method of a higher degree. Collective."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from dgstudy.diagnosis.stand_in import HIGHER_DEGREE
from dgstudy.discrete.discretisation import Discretisation, discretise
from dgstudy.discrete.system import bind
from dgstudy.errors import CaseError
from dgstudy.machine.cache import Cache
from dgstudy.measures.columns import Column
from dgstudy.measures.estimators import goals
from dgstudy.measures.estimators.dual_weighted import GoalError, goal_error
from dgstudy.measures.quantities.scalars import Quantity, flux_columns
from dgstudy.methods.interface import PENALTY, SYMMETRY
from dgstudy.problems.interface import Equation
from dgstudy.quadrature.sampling import Points
from dgstudy.study.cases import Case


@dataclass(frozen=True, eq=False)
class _Finer:
    d: Discretisation


@dataclass(frozen=True)
class Scalars:
    """What a case's scalar columns are taken of."""

    points: Mapping[str, list[Points]]
    parts: Mapping[str, np.ndarray]  # the facets of each flux
    functionals: Callable[[Discretisation], Sequence[Column]]


def estimate_goal(
    case: Case,
    values: Mapping[str, float],
    d: Discretisation,
    quantity: Quantity,
    scalars: Scalars,
    cache: Cache,
) -> GoalError:
    """`values` are those of the method's constants."""
    method, degree = case.method, case.degree + HIGHER_DEGREE
    if not method.exists(case.recipe.cell, degree):
        raise CaseError(
            f"measure.goal needs {method.name} of degree {degree} for the adjoint problem, which "
            "does not exist. Take a lower degree"
        )
    # A penalty that suffices grows like the square of the degree.
    growth = {PENALTY.name: ((degree + 1) / (case.degree + 1)) ** 2}
    own = {name: value * growth.get(name, 1) for name, value in values.items()}

    def built() -> _Finer:
        arguments = case.arguments | own
        return _Finer(discretise(d.problem, method, degree, arguments, cache.team.checkpoint))

    finer = cache.get(_Finer, (d, own), built).d
    system = bind(finer)
    if finer.forms.penalised and (sigma := finer.axis_constants.get(PENALTY.name)) is not None:
        sigma.value = max(own[PENALTY.name], finer.trace.auto(own.get(SYMMETRY.name, -1)) / 2)
    return goal_error(d, quantity.value, system, _goal(finer, quantity.name, scalars))


def adapted_rates(rates: Mapping[str, float], equation: Equation, goal: str) -> dict[str, float]:
    """Meshes that are refined for the goal promise nothing of other errors.

    The goal has twice the energy's rate if the method is adjoint consistent, which a higher rate
    in L2 shows.
    """
    if (energy := rates.get(equation.energy_name)) is None:
        return {}
    gains = rates.get(f"{equation.primal[0]}_L2", 0) >= energy + 1
    return dict.fromkeys([goal, "estimator"], energy * (1 + gains))


def _goal(d: Discretisation, name: str, scalars: Scalars) -> goals.Goal:
    """Of two columns with one name, the row has the flux, and then the functional."""
    for part, facets in scalars.parts.items():
        if name in (names := flux_columns(d.problem, part)):
            return goals.of_flux(d, facets, names.index(name))
    for column in scalars.functionals(d):
        if column.name == name:
            return goals.of_functional(d, column)
    for (point, places), (field, value) in product(scalars.points.items(), d.fields.items()):
        if name in (
            names := [
                f"{point}_{field}{end}" for end in d.problem.equation.suffixes(value.ufl_shape)
            ]
        ):
            return goals.of_point(d, places, field, names.index(name))
    raise CaseError(f"measure.goal: {name} has no derivative. Take an integral or a point value")
