"""How an equation is declared. Built-in equations and users' own are declared alike."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from inspect import Parameter
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar

from dgstudy.declarations.declared import Declared
from dgstudy.errors import StudyError, suggest

if TYPE_CHECKING:
    from dgstudy.fenicsx.types import Element, Expr, Form, Shape
    from dgstudy.problems.complex_problem import ComplexProblem
    from dgstudy.problems.facets import Facets
    from dgstudy.problems.findings import Findings
    from dgstudy.problems.laws.law import ConservationLaw

type Fields = dict[str, Expr]

LAW = "conservation-law"  # the equation whose methods serve every conservation law
SHAPES = ("scalar", "vector")
CONSTANTS = ("coercivity", "continuity", "cea_ratio", "sigma_min", "poincare", "condition")
_OTHER_KEYS = (
    *("equation", "boundary", "regularity", "final_time"),
    *("exact", "source", "initial", "point_sources"),
)


@dataclass(frozen=True)
class Operator:
    """The ingredients of the interior penalty terms.

    What is left out follows from the equation's flux F and its derivative G by ∇u. All but
    `energy` take the `Facets` first.

    Attributes:
        energy: Of u and v, the integrand over cells; by default G∇u : ∇v.
        flux: Of u; by default {F(u)}·n, and {Gᵀ∇v}·n in the symmetry term.
        jump: Of u; by default u⁺ − u⁻.
        weight: Of two jumps a and b, in the penalty; by default {G}(a ⊗ n) : (b ⊗ n).
        trace: Of u and v; by default G∇u n · weight⁻¹ G∇v n. `sigma = "auto"` follows from it.
            Where G depends on the solution, `auto` is that of the Laplacian.
    """

    energy: Callable[[Expr, Expr], Expr] | None = None
    flux: Callable[[Facets, Expr], Expr] | None = None
    jump: Callable[[Facets, Expr], Expr] | None = None
    weight: Callable[[Facets, Expr, Expr], Expr] | None = None
    trace: Callable[[Facets, Expr, Expr], Expr] | None = None


@dataclass(frozen=True)
class Model:
    """What an equation returns, in terms of its fields. Only `strong` is required.

    With several fields the entries are lists, and u below is one vector of all their components.
    `inspect`, `vet`, `law` and `stated` are not public.

    Attributes:
        strong: The left-hand side, whose right-hand side is the source. Each multiplier's
            constraint may follow, and `exact` must then make it vanish. If `Dt` stands nowhere
            in the model, `final_time` adds each field's time derivative.
        flux: The F of strong = −div F + terms without second derivatives, which is checked. It
            gives the weak form, the energy norm and the natural data F·n.
        boundary: By kind, what its data are. With a flux, the weak form takes in any such
            condition, as `{"cooled": dot(F, p.n) + 3*u}`.
        interfaces: By two regions, the left-hand sides of the conditions between them, each under
            a name: `{("a", "b"): {"jump": u("+") - u("-")}}`. The side "+" is the first region, and
            `problem.n` points out of it. Their data follow from `exact`, and are zero without it.
        operator: Replaces any ingredients of the interior penalty terms.
        mixed_operator: Takes its place where the multipliers are solved for.
        volume: `volume(u, v)`, the weak form's integrand, in place of F : ∇v + (strong + div F)·v.
        natural: By kind, `natural(data, v)`, its integrand in L, in place of data·v.
        energy: `energy(e)`, the square of the energy norm over cells.
        exact: By multiplier, its exact value in terms of the other fields.
        wind: The b of a term b·∇u, which the interior penalty methods then upwind.
        capacity: The coefficient of the time derivative, or one for each field. The study's own
            multiplies it.
        lower_bound: Makes it an obstacle problem.
        attributes: Further names for methods to find in `s.problem`, beside the coefficients.
        rates: `rates(degree, duality)`, what `s.rates()` gives. `duality` is 1 for an adjoint
            consistent method, else 0. The default is that of a coercive problem of second order.
        reference: `reference(element, mixed)`, the built-in method to estimate errors by.
        estimator: A function of the setting that gives the square of an error estimator.
    """

    strong: Expr | Sequence[Expr]
    flux: Expr | Sequence[Expr] | None = None
    boundary: Mapping[str, Expr | Sequence[Expr]] = field(default_factory=dict)
    operator: Operator | None = None
    mixed_operator: Operator | None = None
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
    estimator: Callable[..., Form] | None = None
    interfaces: Mapping[tuple[str, str], Mapping[str, Expr]] = field(default_factory=dict)
    law: ConservationLaw | None = None  # of an equation that has returned a `Law`
    stated: ComplexProblem | None = None  # the complex problem, of which these are the two parts


@dataclass(frozen=True, eq=False)
class Equation(Declared[Model]):
    noun: ClassVar = "equation"
    incidental: ClassVar = ("name", "extends")
    fields: Mapping[str, str]  # the shape of each, the multipliers last
    multipliers: tuple[str, ...]
    shapes: Mapping[str, str]  # of the coefficients that are not scalars
    boundaries: Mapping[str, str]  # the shape of each kind's data; the default kind first
    essential: tuple[str, ...]  # the kinds that give the solution itself
    dimensions: tuple[int, ...]
    order: int  # of the derivatives in the weak form
    evolves: tuple[int, ...]  # the orders that the derivative in time may have
    driven: bool  # the solution need not be zero where source and boundary data are
    constants: tuple[str, ...]  # those that have a meaning
    norms: tuple[str, ...]
    validate: Callable[[Collection[str]], None] | None
    choices: Mapping[str, Sequence[str]]  # the keys that take one of these words
    extends: str | None  # a simpler equation, whose methods serve it too
    primitive: Mapping[str, str] = field(default_factory=dict)  # by field, the variable of its data
    regions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # where fields live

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
        keys = {} if self.extends == LAW else keys
        return {name: key for name, key in keys.items() if key not in self.parameters}

    @cached_property
    def velocities(self) -> dict[str, str]:
        """The key for each field's initial velocity. A field or a coefficient keeps its own."""
        taken = {*self.parameters, *(f"initial_{name}" for name in self.fields)}
        keys = {name: self.key("initial_velocity", name) for name in self.primal}
        keys = {n: f"initial_velocity_{n}" if key in taken else key for n, key in keys.items()}
        return keys if 2 in self.evolves else {}

    def shapes_in(self, dimension: int) -> dict[str, Shape]:
        return {name: (dimension,) * (shape == "vector") for name, shape in self.fields.items()}

    def suffixes(self, shape: Shape) -> list[str]:
        """What tells a quantity's components apart in their columns."""
        return [
            "".join("xyz"[i] if max(shape) < 4 else f"_{i}" for i in index)
            for index in product(*map(range, shape))
        ]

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
        given = self.primitive.get(name, name) if kind in ("exact", "initial") else name
        return kind if name == self.primal[0] else f"{kind}_{given}"

    def regions_of(self, key: str) -> tuple[str, ...]:
        """Those on which a formula of [problem] counts, or none if it does everywhere."""
        for name, regions in self.regions.items():
            own = (self.key(kind, name) for kind in ("exact", "source", "initial"))
            if key in (*own, self.velocities.get(name)):
                return regions
        return ()

    @cached_property
    def keys(self) -> dict[str, str]:
        """The shape of each formula that [problem] takes."""
        return {
            **{self.key("exact", name): shape for name, shape in self.fields.items()},
            **{self.key("source", name): self.fields[name] for name in self.primal},
            **{key: self.shapes.get(key, "scalar") for key in self.coefficients},
            **dict.fromkeys(self.capacities.values(), "scalar"),
            **{self.key("initial", name): self.fields[name] for name in self.primal},
            **{key: self.fields[name] for name, key in self.velocities.items()},
        }


def Dt(expression: Any) -> Any:
    """The derivative in time of a UFL expression or form, as in `Dt(div(u))` or `Dt(Dt(u))`.

    It may stand in an equation, in a method's forms and in a measure. In a study without
    `final_time`, that of a field is zero.
    """
    from dgstudy.problems import time_derivative  # importing dgstudy does not load UFL

    return time_derivative.Dt(expression)


def equation(
    function: Callable[..., Model] | None = None,
    *,
    name: str | None = None,
    fields: Mapping[str, str] | None = None,
    multipliers: Mapping[str, str] | None = None,
    regions: Mapping[str, str | Sequence[str]] | None = None,
    coefficients: Mapping[str, str] | None = None,
    choices: Mapping[str, Sequence[str]] | None = None,
    boundaries: Sequence[str] | Mapping[str, str] = ("dirichlet", "neumann"),
    essential: Sequence[str] = ("dirichlet",),
    dimensions: int | Collection[int] = (1, 2, 3),
    order: int = 1,
    evolves: bool | Collection[int] = True,
    driven: bool = False,
    constants: Sequence[str] = CONSTANTS,
    norms: Sequence[str] = (),
    validate: Callable[[Collection[str]], None] | None = None,
    extends: str | None = None,
) -> Callable[[Callable[..., Model]], Equation]:
    """Declare `function(problem, field, ..., coefficient=default, ...) -> Model` as an equation.

    The first argument has `x`, `n`, `t`, `dimension` and `mesh`. A coefficient without a default
    must be given, and one with the default None may be absent. Write `lambda_` for the key
    `lambda`. The docstring's first paragraph stands in the report. `extends` is not public.

    Args:
        name: The value of `problem.equation`, by default the function's name.
        fields: Each one's shape, "scalar" or "vector"; by default `{"u": "scalar"}`.
        multipliers: Further fields that enforce a constraint, as a pressure does. They have no
            source, boundary data or time derivative, and a method may leave them out.
        regions: For each field that does not live on the whole mesh, its region or a list of them.
        coefficients: The shapes other than scalar: "vector", or "tensor" for a scalar or a matrix.
        choices: The arguments that take a word, each with its words: `{"law": ["fick", "soret"]}`.
        boundaries: The kinds of condition, the default first; or the shape of each one's data.
        essential: The kinds whose data are the solution's own values.
        dimensions: Those in which it exists.
        order: That of the derivatives in the weak form.
        evolves: Whether it takes `final_time`, or the values that `time_derivative` may have.
        driven: True if the solution is not zero without source and boundary data.
        constants: Those that have a meaning; by default all but `inf_sup` and `korn`.
        norms: Columns besides the usual ones.
        validate: A function of the keys that a study gives. It raises `StudyError` to refuse them.
    """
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
            tuple(evolves) if isinstance(evolves, Collection) else (1, 2) * bool(evolves),
            driven,
            tuple(constants),
            tuple(norms),
            validate,
            choices or {},
            extends,
            regions=_read_regions(regions or {}, [*fields, *(multipliers or ())]),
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


def _read_regions(regions: object, fields: Sequence[str]) -> dict[str, tuple[str, ...]]:
    if not isinstance(regions, Mapping) or any(r in ("", [], ()) for r in regions.values()):
        raise StudyError('dgstudy.equation: regions gives them by field, as in {"u": "fluid"}.')
    for name in regions.keys() - set(fields):
        raise StudyError(
            f'dgstudy.equation: regions names "{name}", which is no field. {suggest(name, fields)}'
        )
    listed = {name: r if isinstance(r, list | tuple) else [r] for name, r in regions.items()}
    return {name: tuple(sorted(map(str, own))) for name, own in listed.items()}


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
