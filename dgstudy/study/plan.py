"""A whole study, validated and expanded."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.tree import unparse
from dgstudy.meshes.grid import Grid
from dgstudy.methods.catalogue import built_in_methods
from dgstudy.methods.interface import Method
from dgstudy.solvers.settings import Solver
from dgstudy.study import mesh_table, sweep_table
from dgstudy.study.cases import Case, digest, expand
from dgstudy.study.measure_table import Measure, read_measure
from dgstudy.study.mesh_table import MeshTable, read_mesh
from dgstudy.study.problem_table import ProblemTable, read_equation, read_problem
from dgstudy.study.solver_table import read_solver
from dgstudy.study.sweep_table import Choice, written_value
from dgstudy.study.values import folded, is_list, read_mapping, read_table

TABLES = ("problem", "mesh", "sweep", "parameters", "measure", "solver")


@dataclass(frozen=True, eq=False)
class Plan:
    problems: dict[Any, ProblemTable]  # by `_variant`, as meshes may number their parts apart
    mesh: MeshTable
    measure: Measure
    solver: Solver
    cases: list[Case]
    resolved: dict[str, Any]  # the tables in plain values

    def problem(self, case: Case) -> ProblemTable:
        return self.problems[_variant(case)]

    @cached_property
    def axes(self) -> list[str]:
        """The case columns."""
        used = dict.fromkeys(name for case in self.cases for name in case.axes)
        first = ["method", *self.mesh.axes, "degree", "sigma", "epsilon"]
        parameters = self.resolved["parameters"]
        return list(dict.fromkeys([*first, *(n for n in used if n not in parameters), *parameters]))

    @cached_property
    def identity(self) -> dict[str, str]:
        """Hashes of what may not change between two runs on one folder, by its name."""
        problem = self.problem(self.cases[0]).resolved(lambda formula: unparse(formula.tree))
        return {
            "[problem]": digest(problem),
            **{f"mesh.{key}": digest(value) for key, value in self.mesh.fixed.items()},
            **{f"the mesh {name}": grid.fingerprint() for name, grid in self.mesh.grids.items()},
            **{f"the method {c.method.name}": c.method.fingerprint for c in self.cases},
        }

    @cached_property
    def keys(self) -> dict[Case, str]:
        context = digest([self.identity["[problem]"], self.resolved["measure"], vars(self.solver)])
        return {case: case.key(context) for case in self.cases}


def _variant(case: Case) -> Any:
    return case.recipe.cell, case.recipe.shape, case.recipe.fingerprint


def make_plan(
    content: Mapping[str, Any], methods: Sequence[Method], open_mesh: Callable[[str], Grid]
) -> Plan:
    """`methods` are the user's own."""
    tables = read_table(content, TABLES, "")
    for name in ("problem", "mesh", "sweep"):
        if name not in tables:
            raise StudyError(
                f"[{name}] is missing. `dgstudy examples poisson` prints a whole study."
            )
    equation = read_equation(tables["problem"])
    parameters = sweep_table.read_parameters(tables.get("parameters"))
    available = _available(tables["sweep"], methods)
    own_axes = [name for method in available for name in method.axes]
    for name in tables["sweep"]:
        if folded(name) in equation.keys and folded(name) not in map(folded, own_axes):
            raise StudyError(
                f"sweep.{name} is not a known key. Move it to [parameters], and write "
                f'{folded(name)} = "{name}" in [problem].'
            )
    sweep = read_table(tables["sweep"], dict.fromkeys([*sweep_table.AXES, *own_axes]), "sweep")
    for name in parameters.keys() & own_axes:
        raise StudyError(f"parameters.{name} is an axis of a method. Move it to [sweep].")

    swept = {key: sweep[key] for key in mesh_table.AXES if key in sweep}
    mesh = read_mesh(tables["mesh"], swept, list(parameters), open_mesh)
    names = [*parameters, "p", "degree", *(name for name in ("n", "refine") if name in mesh.axes)]
    choices = sweep_table.read_choices(sweep, available, equation.name, [*names, "h"])
    evolves = "final_time" in map(folded, tables["problem"])
    if evolves and not equation.evolves:
        raise StudyError(f"problem.final_time: {equation.name} does not evolve in time. Remove it.")
    time = sweep_table.read_time_axes(sweep, evolves, names)
    cases = expand(mesh, choices, time, parameters)

    grids = {v: c.recipe.coarsest() for v, c in {_variant(c): c for c in cases}.items()}
    problems = {
        v: read_problem(tables["problem"], grid, list(parameters)) for v, grid in grids.items()
    }
    problem = problems[_variant(cases[0])]
    dimensions = {grid.dim for grid in grids.values()}
    measure = read_measure(tables.get("measure"), equation.constants, dimensions, list(parameters))
    solver = read_solver(tables.get("solver"))
    _check_methods(cases, available, equation.name)
    _check_numbers(problem, parameters, cases)
    _check_measure(problem, measure, [*parameters, *own_axes])
    _check_points(measure, cases)
    resolved = {
        "problem": problem.resolved(),
        "mesh": mesh.fixed,
        "sweep": _resolved_sweep(sweep, choices, mesh.axes, time),
        "parameters": parameters,
        "measure": measure.resolved(),
        "solver": vars(solver),
    }
    return Plan(problems, mesh, measure, solver, cases, resolved)


def _available(sweep: Any, methods: Sequence[Method]) -> list[Method]:
    """The built-in methods, those given, and those that stand in sweep.method themselves."""
    entries = {folded(k): v for k, v in read_mapping(sweep, "sweep").items()}.get("method", [])
    listed = [
        entry.get("name") if isinstance(entry, Mapping) else entry
        for entry in (entries if is_list(entries) else [entries])
    ]
    if any(callable(entry) and not isinstance(entry, Method) for entry in listed):
        raise StudyError('sweep.method: decorate your function, as in @dgstudy.method("elliptic").')
    available = list(built_in_methods())
    for method in dict.fromkeys([*methods, *(m for m in listed if isinstance(m, Method))]):
        for other in available:
            if folded(other.name) == folded(method.name) and {*other.equations} & {
                *method.equations
            }:
                raise StudyError(
                    f'sweep.method: two methods are called "{method.name}". Rename yours.'
                )
        for name in method.axes.keys() & sweep_table.RESERVED_AXES:
            raise StudyError(
                f'sweep.method: {method.name} may not call an axis "{name}". Rename it.'
            )
        available.append(method)
    return available


def _check_methods(cases: list[Case], available: list[Method], equation: str) -> None:
    for method, cell, degree in dict.fromkeys((c.method, c.recipe.cell, c.degree) for c in cases):
        if method.exists(cell, degree):
            continue
        others = [m.name for m in available if equation in m.equations and m.exists(cell, degree)]
        if cell not in method.cells:
            cause = f"sweep.method: {method.name} exists only on {' and '.join(method.cells)} cells"
        else:
            low, high = method.degrees[0], method.degrees[-1]
            span = (
                f"{low} or more"
                if len(method.degrees) > 2
                else f"{low} or {high}"
                if high > low
                else low
            )
            why = f", because {method.reason}" if method.reason else ""
            cause = (
                f"sweep.degree: {method.name} needs degree {span}, not {degree}{why}. Change the "
                f'degree, or give it one of its own: {{ name = "{method.name}", degree = {low} }}'
            )
        known = ", ".join(others) or "none"
        raise StudyError(
            f"{cause}. Methods for {equation} of degree {degree} on {cell} cells: {known}."
        )


def _check_numbers(problem: ProblemTable, parameters: dict[str, Any], cases: list[Case]) -> None:
    for formula in problem.numbers.values():
        for case in cases if formula.names else cases[:1]:
            if not 0 < (value := formula.value(case.parameters)) < float("inf"):
                raise StudyError(f"{formula} must be positive, but is {value:g}.")
    used = {name for formula in problem.formulas() for name in formula.names}
    for name in parameters.keys() - used:
        if folded(name) in (*problem.equation.keys, "final_time"):
            raise StudyError(
                f'parameters.{name} is used nowhere. Write {folded(name)} = "{name}" in [problem].'
            )


def _check_measure(problem: ProblemTable, measure: Measure, axes: list[str]) -> None:
    for point, axis in product(measure.points, axes):
        if re.fullmatch(f"{re.escape(point)}_(u[xyz]?|pressure)", axis):
            raise StudyError(
                f"measure.points.{point} would overwrite the column {axis}. Rename one."
            )
    if "cea_ratio" in measure.constants and (
        "exact" not in problem.data or "final_time" in problem.numbers
    ):
        raise StudyError("measure.constants: cea_ratio needs a steady problem with problem.exact.")
    if not problem.loaded and not measure.constants:
        raise StudyError(
            "problem.exact is missing, and there is no other data, so the solution is zero. "
            "Give exact, source or boundary values, or ask for measure.constants."
        )


def _check_points(measure: Measure, cases: list[Case]) -> None:
    """Against a box. Other meshes are asked once they are built."""
    places = {(case.recipe.bounds, *case.parameters.values()): case for case in cases}
    for case, (name, point) in product(places.values(), measure.points.items()):
        values = [formula.value(case.parameters) for formula in point]
        for value, (low, high) in zip(values, case.recipe.bounds, strict=False):
            if not abs(value - (low + high) / 2) <= (0.5 + 1e-6) * (high - low):
                raise StudyError(
                    f"measure.points.{name}: the point {values} is outside the mesh. "
                    "Give one inside it or on its boundary."
                )


def _resolved_sweep(
    sweep: dict[str, Any], choices: list[Choice], mesh: dict[str, Any], time: dict[str, Any]
) -> dict[str, Any]:
    resolved = {"method": [choice.written for choice in choices], **mesh}
    for choice in choices:
        for name, values in choice.axes.items():
            own = name in choice.method.fixed or (
                isinstance(choice.written, dict) and name in choice.written
            )
            # A default that differs between methods, as the degree's does, must stay a default.
            agreed = all(_plain(c.axes.get(name, values)) == _plain(values) for c in choices)
            if not own and (name in sweep or agreed):
                resolved[name] = _plain(values)
    return resolved | {name: _plain(values) for name, values in time.items()}


def _plain(values: list[Formula | Any]) -> list[Any]:
    return list(map(written_value, values))
