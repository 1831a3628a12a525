"""An equation's interface conditions: reading them, and checking that the mesh suits them."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl import classes

from dgstudy.errors import DataError, suggest
from dgstudy.fenicsx.types import Expr
from dgstudy.problems.regions import Interface
from dgstudy.problems.symbols import SymbolicProblem
from dgstudy.problems.time_derivative import derivatives_in

_EXAMPLE = 'interfaces={("left", "right"): {"jump": u("+") - u("-")}}'


def read_interfaces(problem: SymbolicProblem) -> dict[Interface, dict[str, Expr]]:
    """The model's conditions by interface and name, with the normal that points from "+" to "-"."""
    label, stated = problem.equation.label, problem.model.interfaces
    known = problem.terms.domain.regions
    if not isinstance(stated, Mapping) or not all(map(_is_entry, stated.items())):
        raise DataError(f"{label}: name two regions, and each condition, as in {_EXAMPLE}")
    for first, second in stated:
        if first == second or (second, first) in stated:
            raise DataError(
                f'{label}: state the interface of "{first}" once, with another region beside it'
            )
        for name in sorted({first, second} - known.keys()):
            cure = suggest(name, known) if known else "Give it some, as by mesh.regions"
            raise DataError(
                f'{label} has an interface at "{name}", which is no region of the mesh. '
                + cure.rstrip(".")
            )
    return {
        interface: {
            name: _with_normal(value, f'{label}: the interface condition "{name}"')
            for name, value in conditions.items()
        }
        for interface, conditions in stated.items()
    }


def _is_entry(entry: tuple[object, object]) -> bool:
    regions, conditions = entry
    named = isinstance(regions, tuple) and [*map(type, regions)] == [str, str]
    return named and isinstance(conditions, Mapping)


def _with_normal(condition: object, place: str) -> Expr:
    if not isinstance(condition, ufl.core.expr.Expr):
        raise DataError(f"{place} must be a UFL expression, with no measure and no ==")

    if derivatives_in(condition):
        raise DataError(f"{place} holds Dt, which it may not. Make the derivative a further field")

    @cache
    def sided(node: Any) -> Expr:
        if isinstance(node, classes.FacetNormal):
            return node("+")
        if isinstance(node, classes.Coefficient):
            raise DataError(
                f"{place} holds a field or a coefficient without a side. Write u('+') for its "
                "value in the first region, and u('-') for that in the second"
            )
        if isinstance(node, classes.Restricted) or not node.ufl_operands:
            return node
        return node._ufl_expr_reconstruct_(*map(sided, node.ufl_operands))

    return sided(condition)


def require_fitting_regions(problem: SymbolicProblem) -> None:
    """Wherever a field ends within the mesh, a condition must say what holds there. Collective."""
    equation, stated = problem.equation, problem.model.interfaces
    if not (stated or equation.regions):
        return
    regions = problem.terms.regions

    def anywhere(marks: np.ndarray) -> bool:
        return any(problem.mesh.comm.allgather(bool(marks.any())))

    for first, second in stated:
        if anywhere(regions.inside((first,)) & regions.inside((second,))):
            raise DataError(
                f'mesh: the regions "{first}" and "{second}" overlap, so their interface has no '
                "sides. Give each cell to one of them"
            )
        if not anywhere(regions.on_interfaces([(first, second)]) >= 0):
            raise DataError(
                f'mesh: the regions "{first}" and "{second}" share no facet, but {equation.label} '
                "has conditions between them. Let their cells share the nodes on the interface"
            )
    for field, names in equation.regions.items():
        if not anywhere(regions.inside(names)):
            raise DataError(f"mesh: {' and '.join(names)} has no cell, so {field} lives nowhere")
        if anywhere(~np.isin(regions.border(names), regions.on_interfaces(stated))):
            raise DataError(
                f"{equation.label}: {field} ends where {' or '.join(names)} meets another region, "
                f"and no condition is stated there. Give its Model one, as in {_EXAMPLE}"
            )
