"""The [problem] table: an equation's data and its boundary conditions."""

import json
import re
from collections.abc import Collection, Mapping

import numpy as np

from dgstudy.errors import StudyError, suggest
from dgstudy.formulas.from_ufl import text_of
from dgstudy.formulas.parser import RESERVED, spelled_out
from dgstudy.formulas.tree import UNIT
from dgstudy.meshes import topology
from dgstudy.meshes.grid import Grid
from dgstudy.problems.data import NORMAL, Condition, Datum, ProblemTable, formulas_in
from dgstudy.problems.interface import LAW, Equation
from dgstudy.study.tables.points import read_point_sources
from dgstudy.study.tables.solutions import stated_solution, with_solution
from dgstudy.study.tables.values import (
    folded,
    is_list,
    matching,
    read_choice,
    read_formula,
    read_integer,
    read_mapping,
    read_table,
    shown,
)

_UNTAGGED = " If its facets have their tags in a second XDMF file, name that as mesh.facet_tags."
_OTHER_NAMES = {"clamped": "dirichlet", "symmetry": "slip"}
# What people call the equations that `elliptic` covers, and the keys that make it so.
_ELLIPTIC = {
    **dict.fromkeys(("poisson", "laplace", "laplacian", "diffusion", "darcy"), ""),
    **dict.fromkeys(("heat", "parabolic"), " with a final_time"),
    "wave": " with a final_time and time_derivative = 2",
    "helmholtz": " with a negative reaction",
    **dict.fromkeys(("reaction-diffusion", "diffusion-reaction"), " with a reaction"),
    **dict.fromkeys(("advection-diffusion", "convection-diffusion"), " with an advection"),
}
_WORDS = re.compile(r"[A-Za-z]{2}[A-Za-z _-]+")  # a misspelt kind, and no formula
_NUMBERS = ("regularity", "final_time")


def read_equation(value: object, equations: Mapping[str, Equation]) -> Equation:
    table = {folded(key): entry for key, entry in read_mapping(value, "problem").items()}
    if "equation" not in table:
        raise StudyError(f"problem.equation is missing. {suggest('', equations)}")
    name = getattr(table["equation"], "name", table["equation"])
    try:
        return equations[read_choice(name, equations, "problem.equation")]
    except StudyError as error:
        if usual := matching(re.sub(r"(?i)('s)?[ _-]equation$", "", str(name)), _ELLIPTIC):
            raise StudyError(
                f"problem.equation: {shown(name)} is a case of −div(K∇u) + b·∇u + cu = f. "
                f'Write equation = "elliptic"{_ELLIPTIC[usual]}.'
            ) from None
        raise StudyError(f"{error} Load your own with --methods FILE.py.") from None


def read_problem(
    value: object, equation: Equation, grid: Grid, parameters: list[str]
) -> ProblemTable:
    """The table as it applies to the cells and named parts of this grid."""
    numbers = _NUMBERS[: 1 + bool(equation.evolves)]
    # Among several fields, the first may be named as the others are.
    kinds = ("exact", "source", "initial", "initial_velocity", "capacity")
    first = {f"{kind}_{equation.primal[0]}": kind for kind in kinds}
    synonyms = {
        k: kind
        for k, kind in first.items()
        if kind in equation.keys and k not in equation.keys and equation.primal[1:]
    }
    keys = (*equation.keys, *equation.choices, *synonyms, *numbers, "point_sources", "boundary")
    order = ["time_derivative"] * (bool(equation.evolves) and "time_derivative" not in keys)
    of_law = equation.extends == LAW
    _refuse_boundaries(read_mapping(value, "problem"), keys, equation, grid)
    table = read_table(value, ("equation", *keys, *order, *["riemann"] * of_law), "problem")
    for key in synonyms.keys() & table.keys():
        if synonyms[key] in table:
            raise StudyError(f"problem.{key} is another name for {synonyms[key]}. Keep one.")
        table[synonyms[key]] = table.pop(key)
    stated = stated_solution(table, keys) if of_law else {}
    _check_keys(table, equation)
    if grid.dim not in equation.dimensions:
        dimensions = " or ".join(f"{dim}D" for dim in equation.dimensions)
        raise StudyError(f"mesh: {equation.name} needs a {dimensions} mesh, not {grid.cell} cells.")
    _check_regions(equation, grid)
    names = [*"xyz"[: grid.space_dim], *["t"] * ("final_time" in table), *parameters, UNIT]
    variables = _variables(table, equation, grid, names)
    known = {equation.key(kind, name) for kind in ("exact", "initial") for name in equation.fields}
    known |= set(equation.velocities.values())
    data = {
        key: _read_datum(
            table[key],
            shape,
            grid,
            names if key in known else [*names, *_spelt(variables, table[key])],
            f"problem.{key}",
            equation.regions_of(key),
        )
        for key, shape in equation.keys.items()
        if key in table
    }
    formulas = {
        k: read_formula(table[k], parameters, f"problem.{k}") for k in numbers if k in table
    }
    if equation.validate:
        equation.validate(data)
    boundary = _read_boundary(table.get("boundary"), equation, grid, names)
    choices = {
        key: read_choice(table[key], words, f"problem.{key}")
        for key, words in equation.choices.items()
        if key in table
    }
    points = read_point_sources(
        table.get("point_sources"), equation, grid.space_dim, names[grid.space_dim :]
    )
    used = {name for datum in data.values() for f in formulas_in(datum) for name in f.names}
    held = frozenset(used & set(variables))
    derivative = _read_time_derivative(table, equation) if order else None
    read = ProblemTable(equation, data, formulas, boundary, choices, points, held, derivative)
    return with_solution(read, stated, grid, parameters) if stated else read


def _refuse_boundaries(
    table: Mapping[str, object], keys: Collection[str], equation: Equation, grid: Grid
) -> None:
    """A boundary's name does not belong among the keys of [problem]."""
    for key, entry in table.items():
        if matching(key, grid.boundaries) and not matching(key, keys):
            plain = not isinstance(entry, Mapping) and not matching(entry, equation.boundaries)
            raise StudyError(
                f"problem.{key} names a boundary. Its condition goes under [problem.boundary], "
                f"as {key} = {_as_value(entry if plain else 0, equation)}."
            )


def _as_value(entry: object, equation: Equation) -> str:
    """The condition that gives this boundary value, as a study file has it."""
    written = json.dumps(entry, ensure_ascii=False, default=lambda _: "...")
    return f"{{ {next(iter(equation.boundaries))} = {written} }}"


def _read_time_derivative(table: Mapping[str, object], equation: Equation) -> int | None:
    place, order = "problem.time_derivative", None
    if "time_derivative" in table:
        order = read_integer(table["time_derivative"], place, 1, 2)
        if "final_time" not in table:
            raise StudyError(f"{place} needs problem.final_time. Add that, or remove this.")
    if "final_time" in table and (order or 1) not in equation.evolves:
        raise StudyError(
            f"{place if order else 'problem.final_time'}: {equation.name} does not evolve in time "
            f"by a derivative of order {order or 1}. Write time_derivative = {equation.evolves[0]}."
        )
    return order


def _variables(table: object, equation: Equation, grid: Grid, names: list[str]) -> list[str]:
    """The solution's components, unless their names are taken.

    Formulas ignore case, so a parameter U takes u too, unless it is written as U somewhere.
    """
    unwritten = set(names) - set(_spelt(names, table, calls=False))
    taken = {*names, *RESERVED, *NORMAL, *"xyzt", *(name.lower() for name in unwritten)}
    return [name for name in equation.variables(grid.space_dim) if name not in taken]


def _spelt(names: list[str], value: object, calls: bool = True) -> list[str]:
    """Those that stand in the formulas letter by letter, as a forgotten parameter U is not u."""
    if callable(value):
        return names * calls
    if isinstance(value, Mapping) or is_list(value):
        entries = value.values() if isinstance(value, Mapping) else value
        return list(dict.fromkeys(n for entry in entries for n in _spelt(names, entry, calls)))
    words = re.findall(r"[^\W\d]\w*", re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹]", " ", str(value)))
    return [name for name in names if spelled_out(name) in map(spelled_out, words)]


def _check_keys(keys: Collection[str], equation: Equation) -> None:
    for name in equation.fields:
        exact = equation.key("exact", name)
        if exact in keys and "exact" not in keys:
            raise StudyError(f"problem.{exact} needs problem.exact beside it.")
        if "exact" in keys and exact not in keys and name in equation.primal:
            raise StudyError(f"problem.{exact} is missing. Give each field's exact solution.")
    for key, name in (equation.coefficients | {key: key for key in equation.choices}).items():
        parameter = equation.parameters[name]
        if key not in keys and parameter.default is parameter.empty:
            words = equation.choices.get(key)
            raise StudyError(
                f"problem.{key} is missing, and {equation.name} has no default for it. "
                + (suggest("", words) if words else "Give a number or a formula.")
            )


def _check_regions(equation: Equation, grid: Grid) -> None:
    for field, names in equation.regions.items():
        for name in sorted({*names} - grid.regions.keys()):
            cure = f'Give it some, as in regions = {{ {name} = "x < 0.5", ... }}.'
            raise StudyError(
                f'mesh: {field} of {equation.name} lives on "{name}", which is no region of the '
                f"mesh. {suggest(name, grid.regions) if grid.regions else cure}"
            )


def _read_datum(
    value: object,
    shape: str,
    grid: Grid,
    names: Collection[str],
    place: str,
    support: Collection[str],
) -> Datum:
    """`shape` is scalar, vector, tensor (a scalar or a matrix) or pair (one or two scalars)."""
    if isinstance(value, Mapping):
        regions = _by_part(value, grid, "regions", place)
        data = {
            region: _read_plain(entry, shape, grid, names, f"{place}.{region}")
            for region, entry in regions.items()
        }
        if not (support and data.keys() >= {*support}):
            _check_cover(data, grid, place)
        return data
    return _read_plain(value, shape, grid, names, place)


def _read_plain(value: object, shape: str, grid: Grid, names: Collection[str], place: str) -> Datum:
    if callable(value):
        value = text_of(value, grid.cell, names, place, grid.space_dim)
    size = 2 if shape == "pair" else grid.space_dim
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


def _by_part(value: object, grid: Grid, kind: str, place: str) -> dict[str, object]:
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
                + _UNTAGGED * (names == ["boundary", "default"])
            )
        if name in table:
            raise StudyError(f'{place}.{written} names "{name}" a second time. Keep one.')
        table[name] = entry
    _check_overlap([name for name in table if name != "default"], grid, kind, place)
    return table


def _check_overlap(names: list[str], grid: Grid, kind: str, place: str) -> None:
    if len(names) < 2:
        return
    groups = [getattr(grid, kind)[name] for name in names]
    if kind == "boundaries":
        labels = np.unique(topology.keys(np.concatenate(groups)), return_inverse=True)[1]
        groups = np.split(labels, np.cumsum([len(rows) for rows in groups[:-1]]))
    owners = np.full(max(members.max(initial=0) for members in groups) + 1, -1, np.int32)
    for number, (name, members) in enumerate(zip(names, groups, strict=True)):
        if len(taken := members[owners[members] >= 0]):
            other = names[owners[taken[0]]]
            raise StudyError(f'{place}: "{other}" and "{name}" overlap. Name one, and use default.')
        owners[members] = number


def _check_cover(data: dict[str, Datum], grid: Grid, place: str) -> None:
    if "default" not in data and sum(len(grid.regions[name]) for name in data) < len(grid.cells):
        others = [name for name in grid.regions if name not in data]
        raise StudyError(
            f"{place} leaves cells without a value. Add {' or '.join([*others, 'default'])}."
        )


def _read_boundary(
    value: object, equation: Equation, grid: Grid, names: list[str]
) -> dict[str, Condition]:
    table = {"default": next(iter(equation.boundaries))} | _by_part(
        value, grid, "boundaries", "problem.boundary"
    )
    return {
        part: _read_condition(entry, equation, grid, names, f"problem.boundary.{part}")
        for part, entry in table.items()
    }


def _read_condition(
    value: object, equation: Equation, grid: Grid, names: list[str], place: str
) -> Condition:
    kinds = equation.boundaries
    if not isinstance(value, Mapping):
        kind = matching(_kind(value, kinds), kinds)
        if not kind and not (isinstance(value, str) and _WORDS.fullmatch(value.strip())):
            raise StudyError(
                f"{place}: a boundary value needs the kind of its condition. Write "
                f"{place.rpartition('.')[2]} = {_as_value(value, equation)}. {suggest('', kinds)}"
            )
        return Condition(read_choice(_kind(value, kinds), kinds, place))
    value = {_kind(key, kinds): entry for key, entry in value.items()}
    table = read_table(value, [*kinds, *["alpha"] * ("robin" in kinds)], place)
    alpha = table.pop("alpha", None)
    if len(table) != 1 or (alpha is not None and "robin" not in table):
        raise StudyError(
            f'{place} must hold one condition, as in {{ dirichlet = "x" }} or '
            '{ robin = "x", alpha = 2 }.'
        )
    ((kind, entry),) = table.items()
    if kind not in equation.essential:
        names = [*names, *NORMAL[: grid.space_dim]]
    derived = isinstance(entry, str) and folded(entry) == "exact"
    shapes = (
        [equation.fields[n] for n in equation.primal]
        if kinds[kind] == "solution"
        else [kinds[kind]]
    )
    return Condition(
        kind,
        None if derived else _read_stacked(entry, shapes, grid, names, f"{place}.{kind}"),
        None if alpha is None else _read_plain(alpha, "scalar", grid, names, f"{place}.alpha"),
    )


def _kind(written: object, kinds: Collection[str]) -> object:
    usual = _OTHER_NAMES.get(folded(written))
    return usual if usual in kinds and folded(written) not in kinds else written


def _read_stacked(
    value: object, shapes: list[str], grid: Grid, names: list[str], place: str
) -> Datum:
    """For several fields, a list with an entry for each."""
    if len(shapes) == 1:
        return _read_plain(value, shapes[0], grid, names, place)
    entries = text_of(value, grid.cell, names, place, grid.space_dim) if callable(value) else value
    entries = [0] * len(shapes) if not is_list(entries) and entries in (0, "0") else entries
    count = sum(grid.space_dim if shape == "vector" else 1 for shape in shapes)
    if is_list(entries) and len(entries) == count and not any(map(is_list, entries)):
        shapes = ["scalar"] * count
    if not is_list(entries) or len(entries) != len(shapes):
        raise StudyError(f"{place} must be a list with a value for each field, not {shown(value)}.")
    data = [
        _read_plain(entry, shape, grid, names, f"{place}[{i}]")
        for i, (entry, shape) in enumerate(zip(entries, shapes, strict=True))
    ]
    return [formula for datum in data for formula in formulas_in(datum)]
