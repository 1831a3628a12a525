"""The expansion of a sweep into cases."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

from dgstudy import limits
from dgstudy.declarations.declared import Declared
from dgstudy.errors import StudyError
from dgstudy.formulas.parser import Formula
from dgstudy.methods.interface import Method
from dgstudy.results.columns import Row
from dgstudy.results.series import describe
from dgstudy.solvers.time.properties import tableaux_of
from dgstudy.solvers.time.schemes import SCHEMES, Scheme
from dgstudy.study.recipe import Recipe
from dgstudy.study.tables.mesh import MeshTable
from dgstudy.study.tables.mesh_keys import counts_of, is_formula
from dgstudy.study.tables.sweep_table import Choice, Value, written_value


@dataclass(frozen=True)
class Cycle:
    """A case's place in adaptive refinement, which starts from the mesh of its recipe."""

    number: int
    theta: float
    strategy: str
    chain: int  # the same for the cycles that follow from each other
    shown: bool  # it has a row, and does not only lead to later cycles


@dataclass(frozen=True, eq=False)
class Case:
    axes: Row  # its columns, as the user wrote them
    method: Method
    recipe: Recipe
    degree: int
    arguments: dict[str, object]  # of the method; a Formula is resolved once the mesh exists
    parameters: dict[str, float]
    scheme: Scheme | None = None
    steps: int | None = None  # unless `cfl` sets them, or only the step limit is measured
    cycle: Cycle | None = None
    cfl: float | None = None

    @property
    def label(self) -> str:
        return describe(self.axes)

    @property
    def names(self) -> dict[str, float]:
        """The variables of a formula in [sweep] that need no mesh."""
        levels: dict[str, float] = {
            name: self.recipe.n if is_formula(value) else max(counts_of(value))
            for name in ("n", "refine")
            if (value := self.axes.get(name)) is not None
        }
        return {**self.parameters, **levels, "p": self.degree, "degree": self.degree}

    @property
    def functions(self) -> list[Declared[object]]:
        """The method, and the declared functions among its arguments."""
        return [self.method, *(v for v in self.arguments.values() if isinstance(v, Declared))]

    def thresholds(self, axis: str) -> list[str]:
        """The thresholds for coercivity that an axis's formula uses, which must be measured."""
        used = getattr(self.arguments[axis], "names", ())
        own = self.method.axes[axis].thresholds
        return [name for name in own if name in used and name not in self.parameters]

    @property
    def variant(self) -> tuple[str, ...]:
        """What [problem] is read anew for, as meshes may name and number their parts apart."""
        return self.recipe.cell, self.recipe.shape, self.recipe.fingerprint

    @property
    def structure(self) -> tuple[object, ...]:
        """The arguments that the method's forms are built for, as opposed to its Constants."""
        return tuple(
            v for name, v in self.arguments.items() if self.method.axes[name].kind != "constant"
        )

    def key(self, context: str) -> str:
        """A hash of all that determines the case's row. `context` covers the study's tables."""
        arguments = {name: written_value(value) for name, value in self.arguments.items()}
        mesh = self.recipe.hashed()
        content = [context, self.method.name, self.method.fingerprint, mesh, self.axes.get("n")]
        content += [function.fingerprint for function in self.functions[1:]]
        if cycle := self.cycle:
            content.append([cycle.number, cycle.theta, cycle.strategy])
        scheme: object = self.scheme and self.scheme.name
        if self.scheme and self.scheme not in SCHEMES.values():
            scheme = [scheme, [[t.A.tolist(), t.b.tolist()] for t in tableaux_of(self.scheme)]]
        steps = {"cfl": self.cfl} if self.cfl else self.steps
        return digest([*content, self.degree, arguments, self.parameters, scheme, steps])


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


def expand(
    mesh: MeshTable,
    choices: Sequence[Choice],
    time: dict[str, list[Value]],
    parameters: dict[str, list[float]],
    schemes: Mapping[str, Scheme],
) -> list[Case]:
    """The product of the axes, less repeats, in the order of results.csv."""
    count = _count({**mesh.axes, **time, **parameters}) * sum(
        _count(choice.axes) for choice in choices
    )
    if count > limits.CASES:
        raise StudyError(
            f"sweep: {count:,} cases are past the limit of {limits.CASES:,}. Split the study."
        )
    # In a sweep over the degree, a formula for σ that meets a number keeps its place in its series.
    refined = any(len(mesh.axes.get(axis, ())) > 1 for axis in ("n", "refine", "file"))
    cases: dict[object, Case] = {}
    for values in _combinations(parameters):
        meshes = [
            (axes, cache(partial(mesh.recipe, axes, values))) for axes in _combinations(mesh.axes)
        ]
        for choice, (mesh_axes, at_degree) in product(choices, meshes):
            for own in _combinations({**choice.axes, **time}):
                recipe = at_degree(own["degree"])
                case = _case(choice, mesh_axes, recipe, own, values)
                if time:
                    cfl = own["cfl"] if "cfl" in time else None
                    case = replace(case, scheme=schemes[own["scheme"]], cfl=cfl)
                merge = refined or len(choice.axes["degree"]) == 1
                cases.setdefault(_identity(case, merge), case)
    return list(cases.values())


def _count(axes: Mapping[str, Sequence[object]]) -> int:
    return math.prod(map(len, axes.values()))


def _combinations(axes: Mapping[str, Sequence[object]]) -> Iterator[Row]:
    for values in product(*axes.values()):
        yield dict(zip(axes, values, strict=True))


def _case(
    choice: Choice,
    mesh_axes: Row,
    recipe: Recipe,
    own: Row,
    parameters: dict[str, float],
) -> Case:
    written = {name: written_value(value) for name, value in own.items()}
    of_mesh = {name: value for name, value in mesh_axes.items() if name not in recipe.idle_axes}
    axes = {"method": choice.method.name, **of_mesh, **written, **parameters}
    arguments = choice.implicit | {name: own[name] for name in choice.method.axes if name in own}
    fields = (axes, choice.method, recipe, own["degree"], arguments, parameters)
    for name, value in arguments.items():
        if isinstance(value, Formula) and choice.method.axes[name].kind == "number":
            number = value.value(Case(*fields).names)
            arguments[name] = int(number) if float(number).is_integer() else number
    steps = own.get("steps")
    if isinstance(steps, Formula):
        count = _known_value(steps, Case(*fields))
        if count is None or not 0 < count <= limits.STEPS:
            raise StudyError(
                f"{steps} must give between 1 and {limits.STEPS:,} steps, not {count}."
            )
        steps = math.ceil(count * (1 - 1e-12))
    return Case(*fields, steps=steps)


def _known_value(formula: Formula, case: Case) -> float | None:
    return formula.value(case.names) if formula.names <= case.names.keys() else None


def _identity(case: Case, merge: bool) -> object:
    axes = dict(case.axes)
    for name, formula in case.arguments.items():
        if isinstance(formula, Formula) and (value := _known_value(formula, case)) is not None:
            if not (axis := case.method.axes[name]).allows(value):
                needed = "finite" + f" and at least {axis.least:g}" * math.isfinite(axis.least)
                raise StudyError(f"{formula} is {value:g} for {case.label}, but must be {needed}.")
            if merge and not formula.names & {"n", "refine"}:
                axes[name] = value
    return tuple(axes.items())
