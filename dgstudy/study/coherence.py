"""Checks of a study's tables against each other, and against a user's functions."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product

from dgstudy import limits
from dgstudy.errors import CaseError, StudyError, suggest
from dgstudy.fenicsx.faults import FAULTS, describe_exception
from dgstudy.measures import dispersion
from dgstudy.measures.columns import possible
from dgstudy.measures.constants.stability_norms import conforming_flux
from dgstudy.measures.in_time import BUILT_IN, ENDINGS, norms_in_time
from dgstudy.measures.interface import Measure
from dgstudy.measures.quantities.scalars import flux_columns
from dgstudy.measures.quantities.variation import names_of
from dgstudy.methods.interface import WITH_A_FLUX, Method
from dgstudy.problems.data import ProblemTable
from dgstudy.problems.interface import Equation
from dgstudy.problems.problem import Problem
from dgstudy.study.cases import Case
from dgstudy.study.catalogue import original_of
from dgstudy.study.compatibility.limitations import CEA_RATIO
from dgstudy.study.probe import Probe
from dgstudy.study.tables.measure import MeasureTable, require_column_name
from dgstudy.study.tables.values import folded

_CHECKED_CELLS = 50_000


def check_methods(cases: list[Case], usable: Mapping[str, Method], equation: Equation) -> None:
    for method, cell, degree in dict.fromkeys((c.method, c.recipe.cell, c.degree) for c in cases):
        if method.exists(cell, degree):
            continue
        others = [m.name for m in usable.values() if m.exists(cell, degree)]
        if cell not in method.cells:
            cause = f"sweep.method: {method.name} exists only on {' and '.join(method.cells)} cells"
            cause += f", because {method.cell_reason}" if method.cell_reason else ""
        else:
            degrees = method.degrees_on(cell)
            low, high = degrees[0], degrees[-1]
            span = (
                f"{low} or more" if len(degrees) > 2 else f"{low} or {high}" if high > low else low
            )
            why = f", because {method.reason}" if method.reason else ""
            cause = (
                f"sweep.degree: {method.name} needs degree {span}, not {degree}{why}. Change the "
                f'degree, or give it one of its own: {{ name = "{method.name}", degree = {low} }}'
            )
        known = ", ".join(others) or "none"
        raise StudyError(
            f"{cause}. Methods for {equation.name} of degree {degree} on {cell} cells: {known}."
        )


def check_extra_degrees(cases: list[Case]) -> None:
    """On the meshes that are quick to build. The others check their formula when they are built."""
    highest = {c.recipe: c.degree for c in sorted(cases, key=lambda c: c.degree)}
    budget = _CHECKED_CELLS
    for recipe in sorted((r for r in highest if r.extra_degree), key=lambda r: r.cells):
        if (budget := budget - recipe.cells * (recipe.agglomerate or 1)) < 0:
            break
        extra = recipe.build().extra
        if extra is not None and (total := highest[recipe] + extra.max()) > limits.DEGREE:
            raise StudyError(
                f"mesh.extra_degree raises the degree {highest[recipe]} of some cells to {total}, "
                f"which is past the limit of {limits.DEGREE}. Lower one of them."
            )


def check_numbers(
    problem: ProblemTable, parameters: Mapping[str, object], cases: list[Case]
) -> None:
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


def check_measure(problem: ProblemTable, measure: MeasureTable, cases: list[Case]) -> None:
    if "cea_ratio" in measure.constants and "exact" not in problem.data:
        raise StudyError(f"measure.constants: {CEA_RATIO}.")
    if measure.errors and not (
        problem.loaded or measure.constants or measure.eigenvalues or measure.wave
    ):
        raise StudyError(
            "problem.exact is missing, and there is no other data, so the solution is zero. "
            "Give exact, source or boundary values, or ask for measure.constants or eigenvalues."
        )
    # Against a box. Other meshes are asked once they are built.
    places = {(case.recipe.bounds, *case.parameters.values()): case for case in cases}
    for case, (name, point) in product(places.values(), measure.points.items()):
        values = [formula.value(case.parameters) for formula in point]
        for value, (low, high) in zip(values, case.recipe.bounds, strict=False):
            if not abs(value - (low + high) / 2) <= (0.5 + 1e-6) * (high - low):
                raise StudyError(
                    f"measure.points.{name}: the point {values} is outside the mesh. "
                    "Give one inside it or on its boundary."
                )


def check_wave(problem: Problem, cases: list[Case]) -> None:
    if not (problem.model.law or (problem.equation.order == 0 and problem.model.wind is not None)):
        raise StudyError("measure.wave needs a conservation law or transport. Leave it out.")
    axes = [*"xyz"[: problem.dimension]]
    if any(not {*axes} <= {*case.recipe.periodic} for case in cases):
        raise StudyError(f"measure.wave needs a periodic box. Write mesh.periodic = {axes}.")


def check_unsolved(measure: MeasureTable, adapted: bool) -> None:
    """Without final_time, a study of the step limit has no solution to measure."""
    for key, value in {**measure.resolved(), "adapt": adapted}.items():
        if value and key not in ("constants", "errors", "eigenvalues", "references", "wave"):
            raise StudyError(
                f"{'sweep' if key == 'adapt' else 'measure'}.{key} needs a solution, but with "
                "dt_max or wave the problem is one in time. "
                "Add problem.final_time, or leave one out."
            )


def check_spectra(
    problem: ProblemTable, measure: MeasureTable, cases: list[Case], probe: Probe
) -> None:
    equation = problem.equation
    if "inf_sup" in measure.constants and "inf_sup" not in equation.constants:
        layouts = map(probe.layout, {(c.method, c.structure): c for c in cases}.values())
        if not any(layout and conforming_flux(layout) for layout in layouts):
            raise StudyError(
                "measure.constants: inf_sup has no meaning for this equation, unless a method has "
                f"its flux in H(div). Choose from: {', '.join(equation.constants)}."
            )
    taken = {name for case in cases for name in case.axes}
    for name in taken.intersection([*measure.constants, *measure.eigenvalue_columns]):
        raise StudyError(f"[measure] would overwrite the column {name}. Rename your {name}.")


def check_equation(cases: list[Case], probe: Probe, equation: Equation) -> None:
    """A new equation is tried on one cell, so that a mistake in it shows once."""
    for case in () if original_of(equation) else {c.variant: c for c in cases}.values():
        try:
            problem = probe.problem(case)
        except CaseError as error:
            raise StudyError(f"{error}.") from None
        except (*FAULTS, SystemExit) as error:
            raise StudyError(f"{equation.name}: {describe_exception(error)}.") from error
        for method in {
            c.method.name
            for c in cases
            if WITH_A_FLUX in c.method.equations and equation.name not in c.method.equations
        }:
            if not problem.has_principal:
                raise StudyError(
                    f"sweep.method: {method} follows from an equation's flux, and {equation.label} "
                    "gives none. Add flux=... to its Model, or write a method for it."
                )


def check_columns(
    cases: list[Case],
    probe: Probe,
    table: MeasureTable,
    measures: Sequence[Measure],
    axes: Collection[str],
) -> None:
    """Each name in [measure] must give a column for some method, and overwrite no axis."""
    equation = probe.tables[cases[0].variant].equation
    own = [measure for measure in measures if measure.fields]
    if not (table.points or table.measures or table.fluxes or table.references or own):
        return
    problem = probe.problem(cases[0])
    fields = dict(problem.shapes)
    for case in {(c.method, c.structure): c for c in cases}.values():
        if (found := probe.fields(case)) is None:
            return  # the method fails, and its rows will say why
        fields |= found
    known = possible(equation, fields, measures)
    if own and not any(field in fields for measure in own for field in measure.fields):
        field = own[0].fields[0]
        raise StudyError(
            f'{own[0].label}: the study has no field "{field}". {suggest(field, fields)}'
        )
    norms = [name for name, column in known.items() if column.measure.kind != "functional"]
    in_time = [norm.name for norm in norms_in_time(table.norms, norms) if norm.name not in known]
    in_space = [name for name in table.norms if name not in in_time]
    endings = [f"{name}_{ending}" for name in norms for ending in ENDINGS if problem.in_time]
    for key, names in (("norms", in_space), ("functionals", table.functionals)):
        of_solution = names_of(problem) if key == "functionals" else {}
        for name in set(names) - known.keys() - of_solution.keys():
            choices = [*known, *of_solution, *endings * (key == "norms" and name.count("_") > 1)]
            raise StudyError(f'measure.{key}: "{name}" is not known. {suggest(name, choices)}')
    asked = table.measures
    scalars = {
        part.name: f"functionals: {name}"
        for name, c in known.items()
        if c.measure.kind == "functional" and (name in asked or c.field in c.measure.fields)
        for part in c.by_part(equation)
    }
    scalars |= {n: f"functionals: {n}" for n in names_of(problem) if n in asked and n not in known}
    for point, (field, shape) in product(table.points, fields.items()):
        scalars |= {
            f"{point}_{field}{suffix}": f"points.{point}" for suffix in equation.suffixes(shape)
        }
    for part in table.fluxes:
        _check_flux(part, cases, problem.flux(problem.symbols) is not None)
        scalars |= dict.fromkeys(flux_columns(problem, part), f"fluxes: {part}")
    if table.goal and table.goal not in scalars:
        raise StudyError(
            f'measure.goal: "{table.goal}" is no column of measure.points, measure.functionals or '
            f"measure.fluxes. {suggest(table.goal, scalars) if scalars else 'Ask for it there.'}"
        )
    for name in scalars.keys() & axes:
        raise StudyError(f"measure.{scalars[name]} would overwrite the column {name}. Rename one.")
    added = ["energy", "contact_area"] * (problem.model.lower_bound is not None)
    errors = [*(n for n in norms if n not in BUILT_IN), *(f"error_{n}" for n in (*known, *scalars))]
    others = [
        *BUILT_IN,
        *names_of(problem),
        "estimator",
        *added,
        *scalars,
        *(n for n in known if n not in norms),
    ]
    _check_steps(probe.table(cases[0]), table, in_time, errors, others)
    added += dispersion.COLUMNS * bool(table.wave)
    for name, formula in table.references.items():
        if name not in (columns := [*scalars, *table.constants, *table.eigenvalue_columns, *added]):
            raise StudyError(
                f"measure.references.{name} is no scalar column. {suggest(name, columns)}"
            )
        if not all(math.isfinite(formula.value(case.parameters)) for case in cases):
            raise StudyError(f"{formula} must be finite.")


def _check_steps(
    problem: ProblemTable,
    table: MeasureTable,
    in_time: Sequence[str],
    errors: Sequence[str],
    others: Sequence[str],
) -> None:
    """What is measured at each step: norms in time, and histories of errors or other scalars."""
    for key, names in ("norms", in_time), ("history", table.history):
        for name in names:
            place = f'measure.{key}: "{name}"'
            if "final_time" not in problem.numbers:
                raise StudyError(f"{place} is taken over time. Give problem.final_time.")
            if key == "history" and name not in (*errors, *others):
                plain = [n for n in (*others, *errors) if not n.startswith("error_")]
                raise StudyError(
                    f"{place} is no scalar of this study, which lists its points in measure.points "
                    f"and its fluxes in measure.fluxes. {suggest(name, dict.fromkeys(plain))}"
                )
            if name not in others and not (table.errors and "exact" in problem.data):
                raise StudyError(
                    f"{place} needs the error at each step, which is not estimated. Give "
                    "problem.exact and leave measure.errors on, or take it out."
                )


def _check_flux(part: str, cases: list[Case], has_flux: bool) -> None:
    require_column_name(part, f"measure.fluxes: {part}")
    if not has_flux:
        raise StudyError("measure.fluxes: this equation has no flux of second order. Leave it out.")
    for case in {c.variant: c for c in cases}.values():
        grid = case.recipe.coarsest()
        if part not in grid.boundaries and part not in grid.numbers.get("boundaries", {}):
            raise StudyError(
                f'measure.fluxes: "{part}" is not a boundary of the mesh. '
                + suggest(part, grid.boundaries)
            )
