"""How a method is declared. Built-in methods and users' own are declared alike."""

from __future__ import annotations

import inspect
import math
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

from dgstudy import limits
from dgstudy.declarations.declared import Declared
from dgstudy.errors import StudyError, suggest

if TYPE_CHECKING:
    import ufl

    from dgstudy.fenicsx.types import Expr, Form, Operand
    from dgstudy.methods.conservation.interface import Limiter
    from dgstudy.methods.setting import Setting
    from dgstudy.problems.facets import Facets, FacetSize
    from dgstudy.problems.operators import Principal

SIMPLICES = ("interval", "triangle", "tetrahedron")
CELLS = (*SIMPLICES, "quadrilateral", "hexahedron")
WITH_A_FLUX = "*"  # in place of an equation's name: each of a user's that gives its flux

type Rates = Mapping[str, float]


@dataclass(frozen=True)
class Lifting:
    """A function r(u) that solves a problem on each cell, and has no unknowns in the system.

    The form and the energy norm gain term(r(u), r(v)), where r(v) leaves out the data.

    Attributes:
        equation: `left == right`, in the functions of `Setting.local`. Its right side is affine
            in the method's trial function.
        term: A bilinear form in those functions.
        each_facet: Lift each facet's jump alone, and add the terms.
    """

    equation: ufl.equation.Equation
    term: Form
    each_facet: bool = False


@dataclass(frozen=True, eq=False)
class Penalised:
    """The interior penalty terms of a method, from which its safe σ follows."""

    operator: Principal
    size: FacetSize = "volume"
    power: float = 1
    hybrid: bool = False  # each cell has terms of its own, against a trace, on all its facets
    continuous: bool = False  # the terms are on the boundary alone
    sigma: Operand = 0.0  # the penalty, which `interior_penalty` fills in
    epsilon: Operand = -1.0  # the factor of the symmetry term, likewise


@dataclass(frozen=True)
class Forms:
    """What a method returns: find u with a(u, v) = L(v), or else with residual(u; v) = 0.

    Attributes:
        a: The bilinear form. A study in time adds the mass term, unless it has one, with `Dt`.
        L: The linear form.
        rates: The guaranteed rate by norm or scalar, as in `{"u_L2": 2}`, or a function that
            returns them for the current Constants. The others are not judged.
        penalty: The part of `a` that the energy norm includes. On interior facets it must depend
            on jumps only.
        strong: Impose Dirichlet data on the space's boundary unknowns, if it has any. Nitsche's
            method sets it to False.
        unstable: True for a pair that fails the inf-sup condition. False vouches that the method is
            stable, which spares an iterative solver the check that its matrix is regular.
        residual: In place of `a` and `L`, a form that is nonlinear in the trial function and must
            vanish. For a nonlinear equation, a − L is taken as one.
        essential: Further strong data, each as `(F, field, value)` with F from `Setting.boundary`.
        local: By the name of its field, each cell-wise problem as `left == right`. The method's
            trial functions in it stand for the solution.
        flux: The numerical natural data on the boundary, in terms of the trial functions, or a
            list of `(F, value)` to add up. `measure.fluxes` needs it if cells have further fields.
        lifting: A lifting with its term.
        test: What ∂u/∂t is tested with, if that is not v, as in SUPG.
        estimator: The square of the method's own error estimator, as an integral of the trial
            functions.
        limiter: For a conservation law, one from `dgstudy.limiter`, which follows each stage.
    """

    a: Form | None = None
    L: Form | None = None
    rates: Rates | Callable[[], Rates] = field(default_factory=dict)
    penalty: Form | None = None
    strong: bool = True
    unstable: bool | None = None
    residual: Form | None = None
    essential: Sequence[tuple[Facets, str, Expr]] = ()
    local: Mapping[str, ufl.equation.Equation] = field(default_factory=dict)
    flux: Expr | list[tuple[Facets, Expr]] | None = None
    lifting: Lifting | None = None
    test: Expr | None = None
    estimator: Form | None = None
    penalised: Penalised | None = None  # set by `interior_penalty`, whose safe σ is then known
    time_terms: Form | None = None  # those with `Dt`, which are moved here from the other forms
    limiter: Limiter | None = None


@dataclass(frozen=True)
class Axis:
    """An argument of a method that [sweep] can set."""

    name: str
    kind: str  # "constant" arrives as a fem.Constant; "number", "text" and "flag" as they are
    # "function" is the name of a declared function of the default's type, which arrives itself.
    default: object
    choices: tuple[str, ...] = ()
    auto: bool = False  # its formulas may use `auto`
    least: float = -math.inf
    needs: tuple[str, ...] = ()  # the other axes that its formulas may use

    def allows(self, value: float) -> bool:
        return math.isfinite(value) and value >= self.least

    def value_in(self, values: Mapping[str, Any]) -> float:
        """Its number among those of a method's constants, or its default if the method lacks it."""
        return float(values.get(self.name, self.default))

    @property
    def thresholds(self) -> list[str]:
        """What its formulas may call the least value at which the form is coercive."""
        return [*dict.fromkeys([PENALTY.threshold, self.threshold])]

    @property
    def threshold(self) -> str:
        return f"{self.name}_min"

    @property
    def has_threshold(self) -> bool:
        """Whether NAME_min may be asked for."""
        return self.kind == "constant" and self.name != SYMMETRY.name


# The σ and ε of interior penalty methods. An argument of either name has this meaning.
SYMMETRY = Axis("epsilon", "constant", -1)
PENALTY = Axis("sigma", "constant", "auto", auto=True, least=0, needs=(SYMMETRY.name,))
COMMON_AXES = {axis.name: axis for axis in (PENALTY, SYMMETRY)}


@dataclass(frozen=True, eq=False)
class Method(Declared[Forms]):
    noun: ClassVar = "method"
    incidental: ClassVar = ("name", "equations", "reason", "cell_reason", "fixed")
    equations: tuple[str, ...]
    degrees: Sequence[int]
    cells: tuple[str, ...]
    reason: str = ""  # why other degrees are refused
    fixed: Mapping[str, float | str] = field(default_factory=dict)
    auto: Mapping[str, Callable[[Setting], float]] = field(default_factory=dict)
    cell_reason: str = ""  # why other cells are
    by_cell: Mapping[str, Sequence[int]] = field(default_factory=dict)  # if the degrees differ
    barycentric: bool = False  # it splits each cell of the mesh

    def fingerprinted(self) -> object:
        extras = [*["barycentric"] * self.barycentric, *self.auto.items()]
        return [self.function, *extras] if extras else self.function

    def degrees_on(self, cell: str) -> Sequence[int]:
        return self.by_cell.get(cell, self.degrees)

    def exists(self, cell: str, degree: int) -> bool:
        return cell in self.cells and degree in self.degrees_on(cell)

    def fixing(self, name: str, **values: float | str) -> Method:
        """The method under another name, with some axes at one value."""
        return replace(self, name=name, fixed=values)

    @cached_property
    def axes(self) -> dict[str, Axis]:
        axes = {name: _axis(given) for name, given in self.parameters.items()}
        for name in self.auto:
            axes[name] = replace(axes[name], kind="constant", default="auto", choices=(), auto=True)
        return axes


def _axis(argument: inspect.Parameter) -> Axis:
    name = argument.name
    default = None if argument.default is argument.empty else argument.default
    if common := COMMON_AXES.get(name):
        return common if default is None else replace(common, default=default)
    if isinstance(default, str):
        literal = getattr(argument.annotation, "__value__", argument.annotation)
        choices = typing.get_args(literal) if typing.get_origin(literal) is typing.Literal else ()
        return Axis(name, "text", default, choices)
    if isinstance(default, Declared):
        return Axis(name, "function", default)
    if isinstance(default, bool):
        return Axis(name, "flag", default)
    return Axis(name, "number" if isinstance(default, Integral) else "constant", default)


def method(
    *equations: str | Declared[object],
    name: str | None = None,
    degrees: int | Collection[int] | Mapping[str, Collection[int]] = range(1, limits.DEGREE + 1),
    cells: Collection[str] = CELLS,
    reason: str = "",
    auto: Mapping[str, Callable[[Setting], float]] | None = None,
    cell_reason: str = "",
    barycentric: bool = False,
) -> Callable[[Callable[..., Forms]], Method]:
    """Declare `function(setting, axis=default, ...) -> Forms` as a method.

    The function gets a `Setting`. Its further arguments are axes that `[sweep]` can set. The first
    paragraph of its docstring stands in the report.

    Args:
        *equations: Those that it solves, built-in or your own.
        name: What `sweep.method` calls it, by default the function's name.
        degrees: Those that it has, or a dictionary of them by cell.
        cells: The cells on which it exists.
        reason: Tells a user why other degrees are refused.
        auto: Gives axes the default "auto", and says what number that is, as in
            `{"eta": lambda s: 4}`.
        cell_reason: Tells a user why other cells are refused.
        barycentric: The method gets the mesh with each simplex split at its barycentre.
    """
    names = tuple(e.name if isinstance(e, Declared) else e for e in equations)
    if not names or not all(isinstance(name, str) for name in names):
        raise StudyError('dgstudy.method needs the equation, as in @dgstudy.method("elliptic").')
    by_cell: dict[str, list[int]] = {}
    if isinstance(degrees, Mapping):
        by_cell = {cell: sorted(own) for cell, own in degrees.items()}
        cells, degrees = list(by_cell), {degree for own in by_cell.values() for degree in own}
    allowed = sorted(degrees) if isinstance(degrees, Collection) else [degrees]
    cells = [cells] if isinstance(cells, str) else cells
    for cell in set(cells) - set(CELLS):
        raise StudyError(f'dgstudy.method: "{cell}" is not a cell. {suggest(cell, CELLS)}')
    if barycentric and not set(cells) <= set(SIMPLICES):
        raise StudyError(
            'dgstudy.method: only simplices have a barycentric split. Say cells=["triangle"].'
        )

    def declare(function: Callable[..., Forms]) -> Method:
        declared = Method(name or function.__name__, function, names, allowed, tuple(cells), reason)
        for axis in (auto or {}).keys() - declared.parameters.keys():
            raise StudyError(f'{declared.label}: auto names "{axis}", which is no argument of it.')
        declared = replace(declared, auto=auto or {})
        return replace(declared, cell_reason=cell_reason, by_cell=by_cell, barycentric=barycentric)

    return declare
