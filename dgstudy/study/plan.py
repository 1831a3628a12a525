"""A whole study, validated and expanded."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dgstudy.declarations.declared import Declared
from dgstudy.errors import StudyError
from dgstudy.formulas.tree import unparse
from dgstudy.methods.interface import COMMON_AXES, Method
from dgstudy.problems.data import ProblemTable
from dgstudy.problems.interface import LAW, Equation
from dgstudy.results.columns import STEP_LIMIT
from dgstudy.results.store import Json
from dgstudy.solvers.choice import SolverSettings
from dgstudy.solvers.time.interface import OwnScheme
from dgstudy.solvers.time.schemes import OF_SECOND_ORDER
from dgstudy.study import coherence
from dgstudy.study.cases import Case, digest, expand
from dgstudy.study.catalogue import Catalogue, catalogue_of
from dgstudy.study.compatibility.features import require_compatible
from dgstudy.study.compatibility.table import TABLE
from dgstudy.study.probe import Candidate, Probe, in_real_terms
from dgstudy.study.tables import adapt_axes, mesh_keys, sweep_table
from dgstudy.study.tables.measure import MeasureTable, asks_for_modes, read_measure
from dgstudy.study.tables.mesh import MeshTable, read_mesh
from dgstudy.study.tables.mesh_sources import MeshReader
from dgstudy.study.tables.problem import read_equation, read_problem
from dgstudy.study.tables.solver import read_solver
from dgstudy.study.tables.sweep_table import Choice, Value, written_value
from dgstudy.study.tables.values import folded, listed, read_mapping, read_table

TABLES = ("problem", "mesh", "sweep", "parameters", "measure", "solver")


@dataclass(frozen=True, eq=False)
class Plan:
    catalogue: Catalogue
    equation: Equation
    probe: Probe
    mesh: MeshTable
    measure: MeasureTable
    solver: SolverSettings
    cases: list[Case]
    resolved: Json  # the tables in plain values
    idle_axes: list[str]  # those in [sweep] that no method takes from there

    def problem(self, case: Case) -> ProblemTable:
        return self.probe.table(case)

    def chain_of(self, case: Case) -> list[Case]:
        """The cycles of adaptive refinement that this one is among."""
        assert case.cycle
        return self._chains[case.cycle.chain]

    @cached_property
    def _chains(self) -> dict[int, list[Case]]:
        chains: dict[int, list[Case]] = {}
        for case in self.cases:
            chains.setdefault(case.cycle.chain if case.cycle else -1, []).append(case)
        return chains

    def family_size(self, case: Case) -> int:
        """The cases that differ from this one only in their method's constants, itself included."""
        return 1 if case.cycle else self._family_sizes[_family(case)]

    @cached_property
    def _family_sizes(self) -> Counter[object]:
        return Counter(map(_family, self.cases))

    @cached_property
    def axes(self) -> list[str]:
        """The case columns."""
        used = dict.fromkeys(name for case in self.cases for name in case.axes)
        first = ["method", *self.mesh.axes, "degree", *COMMON_AXES]
        parameters = self.resolved["parameters"]
        return list(dict.fromkeys([*first, *(n for n in used if n not in parameters), *parameters]))

    @property
    def defaults(self) -> dict[str, object]:
        """What the keys that depend on the equation or the methods resolve to if they are left out.

        An axis that the methods disagree on has None.
        """
        equation = self.equation
        found: dict[str, object] = {"mesh.space": "Q"}
        found["problem.boundary.default"] = next(iter(equation.boundaries))
        for name, argument in equation.parameters.items():
            if isinstance(argument.default, str | int | float):
                found[f"problem.{name.removesuffix('_')}"] = str(argument.default)
        if self.cases[0].cycle:
            found |= {f"sweep.{name}": [value] for name, value in adapt_axes.DEFAULTS.items()}
        methods = dict.fromkeys(case.method for case in self.cases)
        axes = [a for m in methods for a in m.axes.values() if a.name not in m.fixed]
        for axis in axes:
            agreed = all(other.default == axis.default for other in axes if other.name == axis.name)
            plain = isinstance(default := written_value(axis.default), str | int | float)
            found[f"sweep.{axis.name}"] = [default] if agreed and plain else None
        return found

    @cached_property
    def own(self) -> list[Declared[object]]:
        """The user's functions that the results depend on."""
        asked = (*self.measure.measures, *self.equation.norms)
        measures = [
            m
            for m in self.catalogue.measures
            if m.fields or any(f"_{n}".endswith(f"_{m.name}") for n in asked)
        ]
        used = [self.equation, *self._of_cases, *measures]
        stepped = {case.scheme for case in self.cases}
        used += [scheme for scheme in self.catalogue.all(OwnScheme) if scheme() in stepped]
        return self.catalogue.declared_by_user(used)

    @cached_property
    def _of_cases(self) -> list[Declared[object]]:
        return list(dict.fromkeys(function for case in self.cases for function in case.functions))

    @cached_property
    def identity(self) -> dict[str, str]:
        """Hashes of what may not change between two runs on one folder, by its name."""
        problem = self.problem(self.cases[0]).resolved(lambda formula: unparse(formula.tree))
        return {
            "[problem]": digest(problem),
            **{f"mesh.{key}": digest(value) for key, value in self.mesh.fixed.items()},
            **{f"the mesh {name}": grid.fingerprint() for name, grid in self.mesh.grids.items()},
            **{f"the {f.noun} {f.name}": f.fingerprint for f in self._of_cases},
            **{f"the equation {e.name}": e.fingerprint for e in self.own if e is self.equation},
            **{f"the scheme {s.name}": s.fingerprint for s in self.own if isinstance(s, OwnScheme)},
        }

    @cached_property
    def keys(self) -> dict[Case, str]:
        shared = [d for d in self.own if d not in self._of_cases and not isinstance(d, OwnScheme)]
        code = [(d.name, d.fingerprint) for d in shared]
        tables = self.identity["[problem]"], self.measure.computed(), self.solver.resolved()
        context = digest([*tables, *code])
        return {case: case.key(context) for case in self.cases}


def _family(case: Case) -> object:
    return case.recipe, case.method.function, case.degree, case.structure, *case.parameters.values()


def _features(case: Case) -> object:
    """The same for cases that have the same features, whatever their sizes."""
    mesh = replace(case.recipe, n=1, counts=(), refine=0, seed=0, parameters=(), layer_widths=())
    strategy = case.cycle and case.cycle.strategy
    return mesh, case.method, case.degree, case.structure, case.scheme, strategy


def make_plan(
    content: Mapping[str, object], own: Iterable[Declared[object]], reader: MeshReader
) -> Plan:
    tables = read_table(content, TABLES, "")
    for name in ("problem", "mesh", "sweep"):
        if name not in tables:
            raise StudyError(
                f"[{name}] is missing. `dgstudy examples poisson` prints a whole study."
            )
    catalogue = catalogue_of([*own, *_in(tables)])
    equation = read_equation(tables["problem"], catalogue.equations)
    parameters = sweep_table.read_parameters(tables.get("parameters"))
    available, usable = catalogue.all(Method), catalogue.methods(equation)
    for method in available:
        for name in method.axes.keys() & sweep_table.RESERVED_AXES:
            raise StudyError(
                f'sweep.method: {method.label} may not call an axis "{name}". Rename it.'
            )
    own_axes = [name for method in available for name in method.axes]
    for name in tables["sweep"]:
        if folded(name) in equation.keys and folded(name) not in map(folded, own_axes):
            raise StudyError(
                f"sweep.{name} is not a known key. Move it to [parameters], and write "
                f'{folded(name)} = "{name}" in [problem].'
            )
    of_mesh = [key for key in mesh_keys.YIELDING if key not in map(folded, own_axes)]
    steering = [key for key in adapt_axes.AXES if key not in map(folded, own_axes)]
    keys = dict.fromkeys([*sweep_table.AXES, *of_mesh, *steering, *own_axes, "cfl"])
    sweep = read_table(tables["sweep"], keys, "sweep")
    cfl = None if "cfl" in own_axes else sweep.pop("cfl", None)
    if cfl is not None and "cfl" in parameters:
        raise StudyError("cfl is both an axis in [sweep] and a parameter. Rename the parameter.")
    adaptation = adapt_axes.read_adaptation(
        {key: sweep.pop(key) for key in steering if key in sweep}, [*parameters, *own_axes]
    )

    yielded = {*mesh_keys.YIELDING} - {*of_mesh}
    swept = {key: sweep[key] for key in mesh_keys.AXES if key in sweep and key not in yielded}
    mesh = read_mesh(tables["mesh"], swept, parameters, reader)
    names = [*parameters, "p", "degree", *(name for name in ("n", "refine") if name in mesh.axes)]
    choices = sweep_table.read_choices(sweep, catalogue, equation, [*names, "h"])
    chosen_axes = [name for choice in choices for name in choice.axes]
    for name in parameters.keys() & {*chosen_axes, "facet_size", "penalty_power"}:
        raise StudyError(f"parameters.{name} is an axis of a method. Move it to [sweep].")
    for name in mesh.axes.keys() & {*parameters, *yielded}:
        raise StudyError(
            f"{name} is swept for the mesh, and is also a parameter or an axis of a method. "
            "Rename that, or give one value in [mesh]."
        )
    evolves = "final_time" in map(folded, tables["problem"])
    if evolves and not equation.evolves:
        raise StudyError(f"problem.final_time: {equation.name} does not evolve in time. Remove it.")
    # The step limit or a wave alone is measured on the problem in time, which is then not solved.
    unsolved = bool(equation.evolves) and not evolves and asks_for_modes(tables.get("measure"))
    if equation.extends == LAW and (evolves or unsolved):
        sweep.setdefault("scheme", "ssprk3")
    if evolves:
        time = sweep_table.read_time_axes(sweep, catalogue.schemes, cfl, names)
    else:
        for key in ["cfl"] if cfl else sweep.keys() & {"steps", *["scheme"] * (not unsolved)}:
            raise StudyError(f"sweep.{key} needs problem.final_time. Add that, or remove this.")
        time = sweep_table.read_schemes(sweep, catalogue.schemes) if unsolved else {}
    if unsolved:
        tables["problem"] = {**tables["problem"], "final_time": 1}
    cases = expand(mesh, choices, time, parameters, catalogue.schemes)

    grids = {v: c.recipe.coarsest() for v, c in {c.variant: c for c in cases}.items()}
    problems = {
        v: in_real_terms(
            read_problem(tables["problem"], equation, grid, list(parameters)), grid, parameters
        )
        for v, grid in grids.items()
    }
    problem = Probe(problems).table(cases[0])
    if time and "scheme" not in sweep and Probe(problems).time_order(cases[0]) == 2:
        time["scheme"] = ["newmark"]  # which keeps a wave's energy, whatever the step
        cases = expand(mesh, choices, time, parameters, catalogue.schemes)
    if adaptation:
        cases = adaptation.chains(cases)
        problems = {v: adapt_axes.without_regularity(table) for v, table in problems.items()}
    probe = Probe(problems)
    dimensions = {grid.space_dim for grid in grids.values()}
    axis_constants = [n for c in choices for n, axis in c.method.axes.items() if axis.has_threshold]
    measure = read_measure(
        tables.get("measure"), equation, dimensions, list(parameters), axis_constants
    )
    measure = replace(measure, rates=measure.rates.for_cases(cases))
    if cfl is not None and STEP_LIMIT not in measure.constants:
        measure = replace(measure, constants=(*measure.constants, STEP_LIMIT))
    if measure.wave:
        coherence.check_wave(probe.problem(cases[0]), cases)
    if unsolved:
        coherence.check_unsolved(measure, bool(adaptation))
    solver = read_solver(tables.get("solver"))
    coherence.check_methods(cases, usable, equation)
    coherence.check_extra_degrees(cases)
    coherence.check_numbers(problem, parameters, cases)
    coherence.check_equation(cases, probe, equation)
    _check_problem(cases, probe)
    spaces = mesh.axes.get("space", [mesh.fixed.get("space")])
    candidates = (
        Candidate(case, probe, measure, solver, usable.values(), spaces)
        for case in {_features(case): case for case in cases}.values()
    )
    require_compatible(candidates, TABLE)
    coherence.check_measure(problem, measure, cases)
    coherence.check_spectra(problem, measure, cases, probe)
    coherence.check_columns(cases, probe, measure, catalogue.measures, [*parameters, *chosen_axes])
    if adaptation and not measure.goal:
        measure = replace(measure, estimator=True)
    taken = _resolved_sweep(sweep, choices, mesh.axes, time)
    resolved = {
        "problem": {k: v for k, v in problem.resolved().items() if evolves or k != "final_time"},
        "mesh": mesh.fixed,
        "sweep": taken | (adaptation.resolved if adaptation else {}),
        "parameters": parameters,
        "measure": measure.resolved(),
        "solver": solver.resolved(),
    }
    idle = [name for name in sweep if name in own_axes and name not in taken]
    return Plan(catalogue, equation, probe, mesh, measure, solver, cases, resolved, idle)


def _check_problem(cases: list[Case], probe: Probe) -> None:
    """What shows only once the equation, or a method, has been called."""
    table, *_ = map(probe.table, cases)  # a built-in solution may be refused for some
    initial = [
        k for n in table.equation.primal if (k := table.equation.key("initial", n)) in table.data
    ]
    if initial and "final_time" not in table.numbers and not probe.problem(cases[0]).nonlinear:
        raise StudyError(f"problem.{initial[0]} needs problem.final_time, or a nonlinear problem.")
    order = probe.time_order(cases[0]) if "final_time" in table.numbers else 1
    cure = "needs a second derivative in time. Give problem.time_derivative = 2"
    for key in table.equation.velocities.values() if order == 1 else ():
        if key in table.data:
            raise StudyError(f"problem.{key} {cure}, or remove it.")
    for scheme in (s for s in OF_SECOND_ORDER if order == 1 and any(c.scheme is s for c in cases)):
        raise StudyError(f"sweep.scheme: {scheme.name} {cure}, or take another scheme.")
    variants = {(c.method, c.structure): c for c in sorted(cases, key=lambda c: c.degree)}
    for case in variants.values() if table.choices or table.equation.extends == LAW else ():
        if refusal := probe.refusal(case):
            raise StudyError(f"sweep.method: {refusal}.")


def _in(tables: Mapping[str, object]) -> Iterator[Declared[object]]:
    """The declared functions that stand in the tables themselves, in place of their names."""
    places = {"problem": ["equation"], "sweep": ["method", "scheme"]}
    places["measure"] = ["norms", "functionals", "history"]
    for value in read_mapping(tables.get("sweep"), "sweep").values():
        if isinstance(value, Declared | list | tuple):
            yield from (entry for entry in listed(value) if isinstance(entry, Declared))
    for name, keys in places.items():
        for key, value in read_mapping(tables.get(name), name).items():
            for entry in listed(value) if folded(key) in keys else ():
                named = entry.get("name") if isinstance(entry, Mapping) else entry
                if isinstance(named, Declared):
                    yield named
                elif callable(named):
                    raise StudyError(
                        f'{name}.{key}: decorate your function, as in @dgstudy.method("elliptic").'
                    )


def _resolved_sweep(
    sweep: Mapping[str, object],
    choices: list[Choice],
    mesh: Mapping[str, object],
    time: Mapping[str, list[Value]],
) -> dict[str, object]:
    resolved: dict[str, object] = {"method": [choice.written for choice in choices], **mesh}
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


def _plain(values: Sequence[Value]) -> list[object]:
    return list(map(written_value, values))
