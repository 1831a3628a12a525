"""How an equation is declared. Built-in equations and users' own are declared alike."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from inspect import Parameter
from typing import TYPE_CHECKING, ClassVar

from dgstudy.declared import Declared
from dgstudy.errors import StudyError, suggest

if TYPE_CHECKING:
    from dgstudy.fenicsx.types import Element, Expr, Form
    from dgstudy.problems.facets import Facets
    from dgstudy.problems.findings import Findings

type Fields = dict[str, Expr]

SHAPES = ("scalar", "vector")
CONSTANTS = ("coercivity", "continuity", "cea_ratio", "sigma_min", "poincare", "condition")
_OTHER_KEYS = (
    *("equation", "boundary", "regularity", "final_time"),
    *("exact", "source", "initial", "point_sources"),
)


@dataclass(frozen=True)
class Operator:
    """The principal part of an equation, as the interior penalty terms need it.

    What is left out follows from the equation's flux. All but `energy` take the facets first.
    """

    energy: Callable[[Expr, Expr], Expr] | None = None  # the integrand over cells
    flux: Callable[[Facets, Expr], Expr] | None = None  # the mean of its normal component
    jump: Callable[[Facets, Expr], Expr] | None = None
    weight: Callable[[Facets, Expr, Expr], Expr] | None = None  # of two jumps, in the penalty
    trace: Callable[[Facets, Expr, Expr], Expr] | None = None  # of two fluxes, in 1/weight


@dataclass(frozen=True)
class Model:
    """What an equation returns, in terms of its fields. docs/own-equations.md has each entry."""

    strong: Expr | Sequence[Expr]
    flux: Expr | Sequence[Expr] | None = None
    boundary: Mapping[str, Expr | Sequence[Expr]] = field(default_factory=dict)
    operator: Operator | None = None
    mixed_operator: Operator | None = None  # in its place, where the multipliers are solved for
    volume: Callable[[Expr, Expr], Expr] | None = None
    natural: Mapping[str, Callable[[Expr, Expr], Expr]] = field(default_factory=dict)
    energy: Callable[[Expr], Expr] | None = None
    exact: Mapping[str, Expr] = field(default_factory=dict)
    wind: Expr | None = None
    capacity: Expr | Sequence[Expr] | None = None
    lower_bound: Expr | None = None
    attributes: Mapping[str, object] = field(default_factory=dict)
    rates: Callable[[float, float], Mapping[str, float]] | None = None
    inspect: Callable[[Element, bool], Findings] | None = None
    vet: Callable[[Form, Element], None] | None = None  # raises if a method's form does not suit
    reference: Callable[[Element, bool], str] | None = None
    estimator: Callable[..., Form] | None = None  # of a method's setting


@dataclass(frozen=True, eq=False)
class Equation(Declared[Model]):
    noun: ClassVar = "equation"
    fields: Mapping[str, str]  # the shape of each, the multipliers last
    multipliers: tuple[str, ...]
    shapes: Mapping[str, str]  # of the coefficients that are not scalars
    boundaries: Mapping[str, str]  # the shape of each kind's data; the default kind first
    essential: tuple[str, ...]  # the kinds that give the solution itself
    dimensions: tuple[int, ...]
    order: int  # of the derivatives in the weak form
    evolves: bool
    driven: bool  # the solution need not be zero where source and boundary data are
    constants: tuple[str, ...]  # those that have a meaning
    norms: tuple[str, ...]
    validate: Callable[[Collection[str]], None] | None
    choices: Mapping[str, Sequence[str]]  # the keys that take one of these words
    extends: str | None  # the equation without this one's wind, whose methods serve it too

    def fingerprinted(self) -> object:
        return [getattr(self, entry.name) for entry in fields(self)]

    @cached_property
    def primal(self) -> list[str]:
        """The fields that have a source, boundary data and an initial value."""
        return [name for name in self.fields if name not in self.multipliers]

    @cached_property
    def coefficients(self) -> dict[str, str]:
        """Each one's key in [problem], with the name of the function's argument."""
        others = (*self.fields, *self.choices)
        return {name.removesuffix("_"): name for name in self.parameters if name not in others}

    @cached_property
    def capacities(self) -> dict[str, str]:
        """The key for the coefficient of each field's time derivative, unless that is taken."""
        keys = {name: self.key("capacity", name) for name in self.primal if self.evolves}
        return {name: key for name, key in keys.items() if key not in self.parameters}

    def variables(self, dimension: int) -> list[str]:
        """What formulas call the components of the primal fields."""
        axes = {"scalar": [""], "vector": list("xyz"[:dimension])}
        return [name + axis for name in self.primal for axis in axes[self.fields[name]]]

    @property
    def energy_name(self) -> str:
        """That of the energy norm, which takes all primal fields together."""
        return "energy" if len(self.primal) > 1 else f"{self.primal[0]}_energy"

    def key(self, kind: str, name: str) -> str:
        """Such as `exact` for the first field, and `exact_b` for a further one."""
        return kind if name == self.primal[0] else f"{kind}_{name}"

    @cached_property
    def keys(self) -> dict[str, str]:
        """The shape of each formula that [problem] takes."""
        return {
            **{self.key("exact", name): shape for name, shape in self.fields.items()},
            **{self.key("source", name): self.fields[name] for name in self.primal},
            **{key: self.shapes.get(key, "scalar") for key in self.coefficients},
            **dict.fromkeys(self.capacities.values(), "scalar"),
            **{self.key("initial", name): self.fields[name] for name in self.primal},
        }


def equation(
    function: Callable[..., Model] | None = None,
    *,
    name: str | None = None,
    fields: Mapping[str, str] | None = None,
    multipliers: Mapping[str, str] | None = None,
    coefficients: Mapping[str, str] | None = None,
    choices: Mapping[str, Sequence[str]] | None = None,
    boundaries: Sequence[str] | Mapping[str, str] = ("dirichlet", "neumann"),
    essential: Sequence[str] = ("dirichlet",),
    dimensions: int | Collection[int] = (1, 2, 3),
    order: int = 1,
    evolves: bool = True,
    driven: bool = False,
    constants: Sequence[str] = CONSTANTS,
    norms: Sequence[str] = (),
    validate: Callable[[Collection[str]], None] | None = None,
    extends: str | None = None,
) -> Callable[[Callable[..., Model]], Equation]:
    """Declare `function(problem, field, ..., coefficient=default, ...) -> Model` as an equation."""
    if function is not None:
        raise StudyError(
            "dgstudy.equation takes keywords, in brackets: "
            '@dgstudy.equation(fields={"u": "scalar"}).'
        )
    fields = {"u": "scalar"} if fields is None else fields
    _check_shapes("fields", fields, SHAPES)
    _check_shapes("multipliers", multipliers or {}, SHAPES)
    _check_shapes("coefficients", coefficients or {}, (*SHAPES, "tensor"))
    if not fields or not boundaries or isinstance(boundaries, str):
        raise StudyError("dgstudy.equation needs a field, and a list of kinds of boundary.")
    if isinstance(boundaries, Mapping):
        _check_shapes("boundaries", boundaries, (*SHAPES, "pair", "solution"))

    def declare(function: Callable[..., Model]) -> Equation:
        declared = Equation(
            name or function.__name__,
            function,
            {**fields, **(multipliers or {})},
            tuple(multipliers or ()),
            coefficients or {},
            boundaries
            if isinstance(boundaries, Mapping)
            else dict.fromkeys(boundaries, "solution"),
            tuple(essential),
            tuple(dimensions) if isinstance(dimensions, Collection) else (dimensions,),
            order,
            evolves,
            driven,
            tuple(constants),
            tuple(norms),
            validate,
            choices or {},
            extends,
        )
        _check_arguments(declared)
        return declared

    return declare


def _check_shapes(what: str, shapes: object, known: Sequence[str]) -> None:
    if not isinstance(shapes, Mapping):
        raise StudyError(f'dgstudy.equation: {what} gives shapes by name, as in {{"u": "scalar"}}.')
    for name, shape in shapes.items():
        if shape not in known:
            raise StudyError(
                f"dgstudy.equation: {shape!r} is not a shape for {name}. "
                f"{suggest(str(shape), known)}"
            )


def _check_arguments(declared: Equation) -> None:
    wanted = f"def {declared.function.__name__}(problem, {', '.join(declared.fields)}, ...)"
    for name in declared.fields.keys() - declared.parameters.keys():
        raise StudyError(f'{declared.label} takes no argument for its field "{name}": {wanted}.')
    for key in declared.shapes.keys() - declared.coefficients.keys():
        raise StudyError(f'{declared.label} takes no argument for its coefficient "{key}".')
    for key, words in declared.choices.items():
        if key not in declared.parameters:
            raise StudyError(f'{declared.label} takes no argument for its choice "{key}".')
        default = declared.parameters[key].default
        listed = not isinstance(words, str) and all(isinstance(word, str) for word in words)
        if not listed or default not in (*words, Parameter.empty):
            raise StudyError(
                f'{declared.label}: choices["{key}"] must list words, the default among them.'
            )
    taken = {declared.key(kind, name) for kind in _OTHER_KEYS for name in declared.fields}
    for key in {*declared.coefficients, *declared.choices} & taken:
        raise StudyError(
            f'{declared.label} may not call a coefficient "{key}", which [problem] has already. '
            "The strong form is the left-hand side alone."
        )
