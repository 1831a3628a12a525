"""A stand-in for a missing exact solution: one of higher degree on the same mesh."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

from dgstudy.discrete.discretisation import Discretisation, discretise
from dgstudy.discrete.solving.cases import Solving
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.discrete.system import bind
from dgstudy.errors import CaseError
from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.machine.cache import Cache
from dgstudy.measures.columns import Column
from dgstudy.measures.errors.error_norms import ErrorNorms
from dgstudy.methods.interface import PENALTY, SYMMETRY, Method
from dgstudy.solvers.choice import SolverSettings
from dgstudy.solvers.time.properties import properties_of
from dgstudy.solvers.time.schemes import SCHEMES, more_accurate
from dgstudy.study.cases import Case
from dgstudy.study.catalogue import original_of, reference_method

HIGHER_DEGREE = 2
_MORE_STEPS = {"bdf2": 6, "radau5": 3}  # which leave 3% of the error in time, or less


@dataclass(frozen=True, eq=False)
class StandIn:
    d: Discretisation
    functions: Functions
    norms: ErrorNorms  # against it


class _Floors(dict[str, float]):
    """The stand-in's own round-off. While they are kept, it holds its solution."""


def why_no_estimate(d: Discretisation) -> str:
    """The reason, if there is no exact solution and a higher degree cannot stand in for it."""
    problem, table = d.problem, d.problem.terms.table
    if problem.exact or not problem.model.law:
        return ""
    data = [table.data.get(problem.equation.key("initial", name)) for name in problem.shapes]
    if d.forms.limiter or any(map(problem.terms.kinked, data)):
        return (
            "errors are not estimated, as a higher degree is hardly more accurate at a jump or "
            "with a limiter. Give the exact solution"
        )
    return ""


def estimate(
    case: Case,
    values: Mapping[str, float],
    d: Discretisation,
    columns: Sequence[Column],
    cache: Cache,
) -> tuple[StandIn, dict[str, float]]:
    """The stand-in, solved, and what its round-off adds to the norms. Collective."""
    reference = _reference(d)
    method = reference or case.method
    degree = case.degree + HIGHER_DEGREE
    if not d.setting.partition and (d.local or not d.layout.plain):
        degree = d.degree + HIGHER_DEGREE
    arguments = {key: method.fixed.get(key, axis.default) for key, axis in method.axes.items()}
    own: dict[str, float] = {}
    if not reference:  # a penalty that suffices grows like the square of the degree
        growth = {PENALTY.name: ((degree + 1) / (case.degree + 1)) ** 2}
        own = {name: value * growth.get(name, 1) for name, value in values.items()}
        arguments = case.arguments | own
    if not (reference or method.exists(case.recipe.cell, degree)):
        raise CaseError(
            f"errors cannot be estimated, as {method.name} does not exist with degree {degree}. "
            "Give problem.exact, or set measure.errors = false"
        )

    scheme = case.scheme and more_accurate(case.scheme, d.problem.model.lower_bound is not None)
    steps = (case.steps or 0) * _MORE_STEPS[scheme.name] if scheme else 0
    if (law := d.problem.model.law) and original_of(method):
        arguments = {key: axis.default for key, axis in method.axes.items()}
    if law and case.scheme and case.steps and properties_of(case.scheme).explicit:
        # The step's limit falls like the square of the degree, and with diffusion like its square.
        power = 2 if law.stated.diffusion is None else 4
        scheme = SCHEMES["rk4"]
        steps = math.ceil(case.steps * ((degree + 1) / (case.degree + 1)) ** power)

    def built() -> StandIn:
        finer = discretise(d.problem, method, degree, arguments, cache.team.checkpoint)
        return StandIn(finer, Functions(finer), ErrorNorms(d, finer.fields, columns))

    def solved() -> _Floors:
        finer = stand_in.d
        try:
            system = bind(finer)
            if reference and PENALTY.name in finer.axis_constants:
                finer.set({PENALTY.name: 2 * finer.trace.auto(-1), SYMMETRY.name: -1})
            with closing(Solving(system, SolverSettings("auto", {}), [])) as solving:
                solution = solving.solve(scheme, steps)
                return _Floors(stand_in.norms.floors_of_truth(solution))
        except CaseError as error:
            raise CaseError(
                f"errors cannot be estimated, as {method.name} of higher degree fails: {error}. "
                "measure.errors = false leaves them out"
            ) from None

    stand_in = cache.get(StandIn, (d, method, own), built)
    return stand_in, cache.get(_Floors, (stand_in, case.parameters, scheme, steps), solved)


def _reference(d: Discretisation) -> Method | None:
    """The method that the equation names, or `cg`. On a partition it is a DG method."""
    choose = d.problem.model.reference
    plain = d.problem.has_principal and not d.problem.interfaces
    name = choose(d.layout.elements[0], d.mixed) if choose else "cg" * plain
    solenoidal = d.method.barycentric or (d.on_facets and is_simplex(d.problem.mesh))
    if name == "taylor-hood" and solenoidal:
        name = "hdiv"  # a velocity that is divergence-free needs a stand-in that is too
    names = ("sipg", "upwind") if name and d.setting.partition else (name,)
    return reference_method(names, d.problem.equation)
