"""The [problem] table: an equation's data and its boundary conditions."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dgstudy.errors import StudyError, suggest
from dgstudy.formulas.from_ufl import text_of
from dgstudy.formulas.parser import Formula
from dgstudy.meshes.grid import Grid
from dgstudy.study.values import (
    folded,
    is_list,
    matching,
    read_choice,
    read_formula,
    read_mapping,
    read_table,
    shown,
)

if TYPE_CHECKING:
    from dgstudy.problems.problem import Problem

# A formula, a vector or matrix of them, or one of those for each region.
type Datum = Formula | list[Datum] | dict[str, Datum]

NORMAL = ("nx", "ny", "nz")
_NUMBERS = ("regularity", "final_time")


@dataclass(frozen=True, eq=False)
class Condition:
    kind: str
    value: Datum | None = None  # None takes it from the exact solution, or else zero
    alpha: Datum | None = None


@dataclass(frozen=True)
class ProblemTable:
    equation: "type[Problem]"
    data: dict[str, Datum]
    numbers: dict[str, Formula]
    boundary: dict[str, Condition]  # by the name of the part, and "default"

    @property
    def loaded(self) -> bool:
        """Whether there are data that make the solution other than zero."""
        given = any(condition.value is not None for condition in self.boundary.values())
        return given or not self.data.keys().isdisjoint({"exact", "source", "initial", "obstacle"})

    def formulas(self) -> Iterator[Formula]:
        conditions = [datum for c in self.boundary.values() for datum in (c.value, c.alpha)]
        for datum in (*self.data.values(), *self.numbers.values(), *conditions):
            yield from formulas_in(datum)

    def resolved(self, form: Any = lambda formula: formula.text) -> dict[str, Any]:
        """The table in plain values that read back the same, each formula as `form` gives it."""

        def plain(datum: Datum) -> Any:
            if isinstance(datum, dict):
                return {region: plain(entry) for region, entry in datum.items()}
            return list(map(plain, datum)) if isinstance(datum, list) else form(datum)

        def condition(c: Condition) -> Any:
            if c.value is None and c.alpha is None:
                return c.kind
            alpha = {} if c.alpha is None else {"alpha": plain(c.alpha)}
            return {c.kind: "exact" if c.value is None else plain(c.value), **alpha}

        return {
            "equation": self.equation.name,
            **{key: plain(datum) for key, datum in (self.data | self.numbers).items()},
            "boundary": {part: condition(c) for part, c in self.boundary.items()},
        }


def formulas_in(datum: Datum | None) -> Iterator[Formula]:
    if isinstance(datum, Formula):
        yield datum
    else:
        for entry in datum.values() if isinstance(datum, dict) else datum or ():
            yield from formulas_in(entry)


def read_equation(value: Any) -> "type[Problem]":
    from dgstudy.problems.catalogue import equations

    table = {folded(key): entry for key, entry in read_mapping(value, "problem").items()}
    if "equation" not in table:
        raise StudyError(f"problem.equation is missing. {suggest('', equations())}")
    return equations()[read_choice(table["equation"], equations(), "problem.equation")]


def read_problem(value: Any, grid: Grid, parameters: list[str]) -> ProblemTable:
    """The table as it applies to the cells and named parts of this grid."""
    equation = read_equation(value)
    in_time = ("final_time", "initial") if equation.evolves else ()
    keys = ("equation", *equation.keys, *in_time, "regularity", "boundary")
    table = read_table(value, keys, "problem")
    if "initial" in table and "final_time" not in table:
        raise StudyError("problem.initial needs problem.final_time.")
    if grid.dim not in equation.dimensions:
        dimensions = " or ".join(f"{dim}D" for dim in equation.dimensions)
        raise StudyError(f"mesh: {equation.name} needs a {dimensions} mesh, not {grid.cell} cells.")
    names = [*"xyz"[: grid.dim], *["t"] * ("final_time" in table), *parameters]
    shapes = {**equation.keys, "initial": equation.keys["exact"]}
    data = {
        key: _read_datum(table[key], shape, grid, names, f"problem.{key}")
        for key, shape in shapes.items()
        if key in table
    }
    numbers = {
        k: read_formula(table[k], parameters, f"problem.{k}") for k in _NUMBERS if k in table
    }
    equation.validate(data)
    boundary = _read_boundary(table.get("boundary"), equation, grid, names)
    return ProblemTable(equation, data, numbers, boundary)


def _read_datum(value: Any, shape: str, grid: Grid, names: Collection[str], place: str) -> Datum:
    """`shape` is scalar, vector, tensor (a scalar or a matrix) or pair (one or two scalars)."""
    if isinstance(value, Mapping):
        regions = _by_part(value, grid, "regions", place)
        data = {
            region: _read_plain(entry, shape, grid, names, f"{place}.{region}")
            for region, entry in regions.items()
        }
        _check_cover(data, grid, place)
        return data
    return _read_plain(value, shape, grid, names, place)


def _read_plain(value: Any, shape: str, grid: Grid, names: Collection[str], place: str) -> Datum:
    if callable(value):
        value = text_of(value, grid.cell, names, place)
    size = 2 if shape == "pair" else grid.dim
    if not is_list(value) and (shape != "vector" or size == 1):
        formula = read_formula(value, names, place)
        return [formula] if shape == "vector" else formula
    if shape == "scalar":
        raise StudyError(
            f"{place} must be one number or formula, not a list. To sweep it, give the list a name "
            "in [parameters], and write that name here, in quotes."
        )
    if not is_list(value) and value in (0, "0"):
        value = [0] * size
    square = is_list(value) and all(is_list(row) and len(row) == size for row in value)
    if not is_list(value) or len(value) != size or (shape == "tensor" and not square):
        wanted = {
            "tensor": f"one formula or a {size} × {size} matrix, as a list of rows, on this mesh",
            "vector": f"a list of {size} formulas, one per direction of this mesh",
            "pair": "one formula or a list of two",
        }
        raise StudyError(f"{place} must be {wanted[shape]}, not {shown(value)}.")
    inner = "vector" if shape == "tensor" else "scalar"
    return [_read_plain(item, inner, grid, names, f"{place}[{i}]") for i, item in enumerate(value)]


def _by_part(value: Any, grid: Grid, kind: str, place: str) -> dict[str, Any]:
    """The table with its keys as the grid names its boundaries or regions."""
    names, numbers = [*getattr(grid, kind), "default"], grid.numbers.get(kind, {})
    table = {}
    for written, entry in read_mapping(value, place).items():
        name = matching(written, dict.fromkeys(names)) or numbers.get(str(written).strip())
        if name is None and matching(written, grid.interfaces):
            raise StudyError(
                f"{place}.{written} lies inside the domain. Name a part of its boundary."
            )
        if name is None:
            noun = "boundary" if kind == "boundaries" else "region"
            raise StudyError(
                f"{place}.{written} is not a {noun} of the mesh. {suggest(str(written), names)}"
            )
        if name in table:
            raise StudyError(f'{place}.{written} names "{name}" a second time. Keep one.')
        table[name] = entry
    _check_overlap([name for name in table if name != "default"], grid, kind, place)
    return table


def _check_overlap(names: list[str], grid: Grid, kind: str, place: str) -> None:
    owners: dict[Any, str] = {}
    for name in names if len(names) > 1 else ():
        for member in getattr(grid, kind)[name].tolist():
            other = owners.setdefault(frozenset(member) if kind == "boundaries" else member, name)
            if other != name:
                raise StudyError(
                    f'{place}: "{other}" and "{name}" overlap. Name one, and use default.'
                )


def _check_cover(data: dict[str, Datum], grid: Grid, place: str) -> None:
    if "default" not in data and sum(len(grid.regions[name]) for name in data) < len(grid.cells):
        others = [name for name in grid.regions if name not in data]
        raise StudyError(
            f"{place} leaves cells without a value. Add {' or '.join([*others, 'default'])}."
        )


def _read_boundary(
    value: Any, equation: "type[Problem]", grid: Grid, names: list[str]
) -> dict[str, Condition]:
    table = {"default": "dirichlet"} | _by_part(value, grid, "boundaries", "problem.boundary")
    return {
        part: _read_condition(entry, equation, grid, names, f"problem.boundary.{part}")
        for part, entry in table.items()
    }


def _read_condition(
    value: Any, equation: "type[Problem]", grid: Grid, names: list[str], place: str
) -> Condition:
    kinds = equation.conditions
    if not isinstance(value, Mapping):
        clamped = folded(value) == "clamped"
        return Condition("dirichlet" if clamped else read_choice(value, kinds, place))
    table = read_table(value, [*kinds, *["alpha"] * ("robin" in kinds)], place)
    alpha = table.pop("alpha", None)
    if len(table) != 1 or (alpha is not None and "robin" not in table):
        raise StudyError(
            f'{place} must hold one condition, as in {{ dirichlet = "x" }} or '
            '{ robin = "x", alpha = 2 }.'
        )
    ((kind, entry),) = table.items()
    if kind not in equation.essential:
        names = [*names, *NORMAL[: grid.dim]]
    derived = isinstance(entry, str) and folded(entry) == "exact"
    return Condition(
        kind,
        None if derived else _read_plain(entry, kinds[kind], grid, names, f"{place}.{kind}"),
        None if alpha is None else _read_plain(alpha, "scalar", grid, names, f"{place}.alpha"),
    )
