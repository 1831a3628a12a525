"""`riemann` and `exact = "characteristics"` in [problem], which stand for formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from dgstudy.equations import riemann
from dgstudy.equations.scalar_solutions import (
    RealFunction,
    T,
    X,
    by_characteristics,
    riemann_waves,
    tree_of,
)
from dgstudy.errors import StudyError
from dgstudy.fenicsx.types import Operand
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.tree import walk
from dgstudy.meshes.grid import Grid
from dgstudy.problems.data import BuiltInSolution, Datum, ProblemTable, formulas_in
from dgstudy.problems.interface import LAW
from dgstudy.study.catalogue import original_of
from dgstudy.study.tables.values import folded, listed, read_formula, read_table, shown

type ParameterValues = Mapping[str, float]


def stated_solution(table: dict[str, object], keys: Sequence[str]) -> dict[str, object]:
    """Take its entry out of a conservation law's table, which has these keys of its own."""
    if "riemann" in table and "riemann" not in keys:
        return {"riemann": table.pop("riemann")}
    if folded(table.get("exact")) == "characteristics":
        del table["exact"]
        return {"exact": "characteristics"}
    return {}


def with_solution(
    table: ProblemTable, stated: Mapping[str, object], grid: Grid, parameters: list[str]
) -> ProblemTable:
    """The table with what gives the formulas, once the parameters have their values."""
    original = original_of(table.equation)
    is_riemann = "riemann" in stated
    place = "problem.riemann" if is_riemann else 'problem.exact = "characteristics"'
    known = (LAW, "euler", "shallow-water") if is_riemann else (LAW,)
    if not original or original.name not in known:
        raise StudyError(
            f"{place} is known for {', '.join(known)}. Give formulas for the solution."
        )
    allowed = {"flux", "wave_speed", "gamma", "gravity", *["initial"] * (not is_riemann)}
    for key in [
        *sorted(table.data.keys() - allowed),
        *["point_sources"] * len(table.point_sources),
    ]:
        raise StudyError(f"{place} is no solution with problem.{key}. Leave one of them out.")
    for key in {"final_time", *["initial"] * (not is_riemann)} - {*table.numbers, *table.data}:
        raise StudyError(f"{place} needs problem.{key}.")
    for key, datum in table.data.items():
        names = {*parameters, *{"flux": "u", "initial": "xyz"}.get(key, "")}
        varies = isinstance(datum, dict) or any(f.names - names for f in formulas_in(datum))
        if varies and key != "wave_speed":
            raise StudyError(
                f"{place} needs a problem.{key} that is the same everywhere and always."
            )
    for part, condition in table.boundary.items():
        if condition.value is not None:
            raise StudyError(f"{place} gives the data of problem.boundary.{part}. Leave yours out.")
    if not is_riemann:
        built_in = BuiltInSolution(stated, [], partial(_smooth, table, grid))
        return replace(table, solution=built_in)
    entry = read_table(stated["riemann"], ("left", "right", "at"), place)
    sides = [_read_state(entry, side, table, grid.dim, parameters) for side in ("left", "right")]
    middle = float(grid.points[:, 0].min() + grid.points[:, 0].max()) / 2
    at = read_formula(entry.get("at", middle), parameters, f"{place}.at")
    formulas = [*formulas_in([*sides, at])]
    solve = partial(_riemann, table, original.name, grid, sides, at)
    return replace(table, solution=BuiltInSolution({"riemann": entry}, formulas, solve))


def _read_state(
    entry: Mapping[str, object], side: str, table: ProblemTable, dim: int, parameters: list[str]
) -> list[Datum]:
    """A list for each variable. One number for a velocity is that along x."""
    equation, place = table.equation, f"problem.riemann.{side}"
    variables = [equation.primitive.get(name, name) for name in equation.primal]
    values = [listed(value) for value in listed(entry.get(side))]
    sizes = [dim if shape == "vector" else 1 for shape in equation.fields.values()]
    if len(values) != len(sizes) or any(
        len(value) not in (1, size) for value, size in zip(values, sizes, strict=True)
    ):
        given = f"not {shown(entry[side])}" if side in entry else "and is missing"
        raise StudyError(f"{place} must be [{', '.join(variables)}], {given}.")
    return [
        [read_formula(v, parameters, place) for v in [*value, 0, 0][:size]]
        for value, size in zip(values, sizes, strict=True)
    ]


def _smooth(
    table: ProblemTable, grid: Grid, values: ParameterValues, periodic: str
) -> dict[str, Datum]:
    flux = [RealFunction(f.tree, "u", values) for f in formulas_in(table.data["flux"])]
    initial = RealFunction(next(formulas_in(table.data["initial"])).tree, "xyz", values)
    box = np.array([grid.points.min(axis=0), grid.points.max(axis=0)])[:, : grid.dim]
    joined = [axis in periodic for axis in "xyz"[: grid.dim]]
    final = table.numbers["final_time"].value(dict(values))
    return _data(table, [[by_characteristics(flux, initial, box, joined, final)]])


def _riemann(
    table: ProblemTable,
    name: str,
    grid: Grid,
    sides: Any,
    at: Formula,
    values: ParameterValues,
    periodic: str,
) -> dict[str, Datum]:
    if "x" in periodic:
        raise StudyError("problem.riemann has other states at both ends. Take x out of periodic.")
    left, right = ([[f.value(dict(values)) for f in own] for own in side] for side in sides)
    x, states = X[0] - (jump := at.value(dict(values))), [[v[0] for v in s] for s in (left, right)]
    if not np.isfinite([jump, *np.concatenate(left + right)]).all():
        raise StudyError("problem.riemann must hold finite numbers.")
    if name == LAW:
        flux = RealFunction(next(formulas_in(table.data["flux"])).tree, "u", values)
        waves, contact = riemann_waves(flux, left[0][0], right[0][0], x), 0.0
    else:
        medium = _medium(table, name, states, values)
        waves, contact = riemann.of_system(medium, states[0], states[1], x, T)
    final, along = table.numbers["final_time"].value(dict(values)), grid.points[:, 0]
    reached = {
        "xmin": jump + final * waves.speeds[0] < along.min(),
        "xmax": jump + final * waves.speeds[-1] > along.max(),
    }
    for end in (end for end, passed in reached.items() if passed):
        if table.boundary.get(end, table.boundary["default"]).kind == "slip":
            raise StudyError(
                f"problem.riemann knows no reflection, and a wave reaches the wall {end}. Take an "
                'earlier problem.final_time, or "dirichlet" there.'
            )
    fields = [[value] for value in waves.at(x, T)]
    for own, a, b in zip(fields, left, right, strict=True):  # the velocity across x
        own += [ufl.conditional(x < contact * T, *pair) for pair in zip(a[1:], b[1:], strict=True)]
    return _data(table, fields)


def _medium(
    table: ProblemTable, name: str, states: list[list[float]], values: ParameterValues
) -> riemann.Medium:
    key, least = ("gamma", 1) if name == "euler" else ("gravity", 0)
    given = next(formulas_in(table.data.get(key)), None)
    number = given.value(dict(values)) if given else table.equation.parameters[key].default
    if not number > least:
        raise StudyError(f"problem.{key} must be above {least}.")
    if name != "euler":
        if min(heights := [state[0] for state in states]) < 0 or not any(heights):
            raise StudyError("problem.riemann: no height may be negative, and only one zero.")
        return riemann.Water(number)
    gas, (left, right) = riemann.Gas(number), states
    if min(*left[::2], *right[::2]) <= 0 or not riemann.star_state(gas, left, right):
        raise StudyError(
            "problem.riemann has a vacuum, in which the flux of euler has no value. Take positive "
            "densities and pressures, and velocities that part by less than 2(c₁ + c₂)/(γ − 1)."
        )
    return gas


def _data(table: ProblemTable, fields: Sequence[Sequence[Operand]]) -> dict[str, Datum]:
    """Each field's exact solution, and its source, which is zero."""

    def formula(key: str, value: Operand) -> Datum:
        tree = tree_of(value)
        names = frozenset(node.value for node in walk(tree) if node.operation == "name")
        return Formula(f"problem.{key}", "the built-in solution", tree, names)

    data: dict[str, Datum] = {}
    for (name, shape), values in zip(table.equation.fields.items(), fields, strict=True):
        for kind, own in ("exact", values), ("source", [0.0] * len(values)):
            key = table.equation.key(kind, name)
            formulas = [formula(key, value) for value in own]
            data[key] = formulas if shape == "vector" else formulas[0]
    return data
