"""The [sweep] and [parameters] tables: the axes of a study."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from dgstudy import limits
from dgstudy.declarations.declared import Declared
from dgstudy.errors import StudyError, suggest
from dgstudy.formulas.parser import RESERVED, Formula, spelled_out
from dgstudy.methods.interface import COMMON_AXES, Axis, Method
from dgstudy.problems.data import NORMAL
from dgstudy.problems.interface import Equation
from dgstudy.results import format1
from dgstudy.results.columns import CONSTANTS, OUTCOME, PREFIXES, RUN, STEP_LIMIT
from dgstudy.solvers.time.properties import properties_of
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.study.catalogue import Catalogue, original_of
from dgstudy.study.tables import mesh_keys
from dgstudy.study.tables.values import (
    folded,
    listed,
    matching,
    read_choice,
    read_flag,
    read_formula,
    read_integer,
    read_mapping,
    read_number,
    read_table,
    read_values,
    shown,
)

type Value = float | str | Formula | Declared[object]

_OF_MESH = [name for name in mesh_keys.AXES if name not in mesh_keys.YIELDING]
AXES = ("method", *_OF_MESH, "degree", *COMMON_AXES, "scheme", "steps")
_COLUMNS = (
    *RUN,
    *OUTCOME,
    *(name for name in CONSTANTS if name != STEP_LIMIT),
    "spurious_modes",
    "energy",
    "contact_area",
    "complementarity",
)
RESERVED_AXES = {*AXES, *_COLUMNS} - COMMON_AXES.keys()
_TAKEN = {*AXES, *_COLUMNS, *RESERVED, *NORMAL, "x", "y", "z", "t", "p", "auto", "exact"}


@dataclass(frozen=True)
class Choice:
    """An entry of sweep.method, with the axes that apply to it."""

    method: Method
    axes: dict[str, list[Value]]  # `degree` and the method's own; a value may be a Formula
    implicit: dict[str, object]  # its other arguments, which get no column
    written: object  # as run.json stores it


def read_parameters(value: object) -> dict[str, list[float]]:
    parameters: dict[str, list[float]] = {}
    for written, entry in read_mapping(value, "parameters").items():
        name = str(written).strip()
        place, word = f"parameters.{name}", spelled_out(name)
        if not word.isidentifier():
            raise StudyError(f"{place}: a name is a letter followed by letters, digits or _.")
        # A capital T, N, P or H is a quantity of its own in much of the literature.
        if (word.lower() in _TAKEN and word not in "TNPH") or word.lower().startswith(PREFIXES):
            swept = " If you meant the method's axis, move it to [sweep]." * (word.lower() in AXES)
            raise StudyError(
                f'{place}: "{name}" already has a meaning in dgstudy. '
                f'Rename it, for example to "{name}0".{swept}'
            )
        if word in map(spelled_out, parameters):
            raise StudyError(f"{place} is given twice, in two spellings. Keep one.")
        values = (read_number(item, place) for item in read_values(entry, place))
        parameters[name] = list(dict.fromkeys(values))
    return parameters


def read_choices(
    sweep: dict[str, object],
    catalogue: Catalogue,
    equation: Equation,
    names: list[str],
) -> list[Choice]:
    """`names` are the variables that formulas for a method's axes may use."""
    available, usable = catalogue.all(Method), catalogue.methods(equation)
    entries = listed(sweep.get("method"))
    if not len(entries):
        raise StudyError(f"sweep.method is missing or empty. {suggest('', usable)}")
    choices = []
    for entry in entries:
        own = {folded(k): v for k, v in entry.items()} if isinstance(entry, Mapping) else {}
        written = own.pop("name", None) if isinstance(entry, Mapping) else entry
        written = written.name if isinstance(written, Method) else written
        if not matching(written, usable):
            elsewhere = matching(written, {method.name for method in available})
            raise StudyError(
                f"sweep.method: {shown(written)} "
                + (
                    f"does not exist for {equation.name}. "
                    if elsewhere
                    else "is not a known method. "
                )
                + suggest("" if elsewhere else str(written), usable)
                + ("" if elsewhere else " Load your own with --methods FILE.py.")
            )
        method = usable[read_choice(written, usable, "sweep.method")]
        own = read_table(own, ["name", "degree", *method.axes], f"sweep.method.{method.name}")
        choices.append(_choice(method, sweep, own, names, catalogue))
    # A released axis may stand unused, and a user's. A later one is a slip unless a method has it.
    used = [m for m in available if m.name in format1.METHODS or m in catalogue.own]
    used += [choice.method for choice in choices]
    for name in sweep.keys() - {*AXES, *mesh_keys.YIELDING, *(a for m in used for a in m.axes)}:
        owners = " and ".join(dict.fromkeys(m.name for m in available if name in m.axes))
        raise StudyError(
            f"sweep.{name} is an axis of {owners}, but of no method in this study. Remove it, or "
            "move it to [parameters] if formulas are to use it."
        )
    for name in sweep.keys() & COMMON_AXES.keys():  # also where every method ignores them
        read_axis(sweep[name], COMMON_AXES[name], names, f"sweep.{name}")
    return choices


def _choice(
    method: Method,
    sweep: dict[str, object],
    own: dict[str, object],
    names: list[str],
    catalogue: Catalogue,
) -> Choice:
    given = sweep | own
    degrees = read_values(given.get("degree", method.degrees[0]), "sweep.degree")
    axes: dict[str, list[Value]] = {
        "degree": [*sorted({read_integer(d, "sweep.degree", 0, limits.DEGREE) for d in degrees})]
    }
    # The standard methods' options get a column only if the study sets them.
    implicit, standard = {}, original_of(method) is not None
    for name, axis in method.axes.items():
        place = f"sweep.{name}"
        if name in method.fixed:
            axes[name] = [method.fixed[name]]
        elif isinstance(axis.default, Declared) and (name in given or not standard):
            known, written = catalogue.like(axis.default), given.get(name, axis.default)
            words = [written_value(value) for value in read_values(written, place)]
            axes[name] = [*dict.fromkeys(known[read_choice(w, known, place)] for w in words)]
        elif name in given:
            axes[name] = read_axis(given[name], axis, names, place)
        elif axis.default is None:
            raise StudyError(f"{place} is missing, and {method.name} has no default for it.")
        elif standard and axis.kind != "constant":
            implicit[name] = axis.default
        elif standard and name in names:  # the column is that of the user's parameter
            (implicit[name],) = read_axis(axis.default, axis, names, place)
        else:
            axes[name] = read_axis(axis.default, axis, names, place)
    overrides = {name: list(map(written_value, axes[name])) for name in own}
    return Choice(
        method, axes, implicit, {"name": method.name, **overrides} if own else method.name
    )


def read_axis(value: object, axis: Axis, names: list[str], place: str) -> list[Value]:
    values = [_read_value(item, axis, names, place) for item in read_values(value, place)]
    return list({_identity(value): value for value in reversed(values)}.values())[::-1]


def _identity(value: Value) -> object:
    return "".join(value.text.lower().split()) if isinstance(value, Formula) else value


def _read_value(value: object, axis: Axis, names: list[str], place: str) -> Value:
    if axis.kind == "flag":
        return read_flag(value, place)
    if axis.kind == "text":
        return read_choice(value, axis.choices, place) if axis.choices else str(value)
    if axis.kind == "number":
        known = [name for name in names if name != "h"]
        if isinstance(value, str) and (formula := read_formula(value, known, place)).names:
            return formula
        result = read_number(value, place)
        return int(result) if result.is_integer() else result
    if type(value) is float and 0 <= value < math.inf:  # a long range need not be parsed
        return value + 0.0
    if axis.auto:
        names = [*names, "auto", *axis.needs]
    if axis.has_threshold and axis.name != "steps":
        names = [*names, *axis.thresholds]
    formula = read_formula("auto" if folded(value) == "auto" else value, names, place)
    if formula.names:
        return formula
    return read_number(value, place, least=axis.least)


def read_time_axes(
    sweep: dict[str, object], schemes: Mapping[str, Scheme], cfl: object, names: list[str]
) -> dict[str, list[Value]]:
    """Those of a study with `final_time`. `cfl` is that axis, or None."""
    axes = read_schemes(sweep, schemes)
    if cfl is not None:
        if "steps" in sweep:
            raise StudyError(
                "sweep.cfl sets the number of steps, and so does sweep.steps. Keep one."
            )
        for name in map(str, axes["scheme"]):
            if reason := properties_of(schemes[name]).why_no_limit:
                raise StudyError(
                    f"sweep.cfl is a share of the largest stable step, but {name} {reason}. Give "
                    'sweep.steps, or take an explicit scheme such as "ssprk3".'
                )
        shares = {read_number(item, "sweep.cfl") for item in read_values(cfl, "sweep.cfl")}
        if min(shares) <= 0:
            raise StudyError(f"sweep.cfl must be positive, not {min(shares):g}.")
        return axes | {"cfl": [*sorted(shares, reverse=True)]}
    if "steps" not in sweep:
        raise StudyError(
            'sweep.steps is missing. Give numbers, or a formula such as "2*n". For an explicit '
            "scheme, sweep.cfl may stand in its place."
        )
    steps = read_axis(sweep["steps"], Axis("steps", "constant", None), names, "sweep.steps")
    counts = [s for s in steps if not isinstance(s, Formula)]
    return axes | {
        "steps": [
            *sorted(read_integer(count, "sweep.steps", 1, limits.STEPS) for count in counts),
            *(s for s in steps if isinstance(s, Formula)),
        ],
    }


def read_schemes(sweep: dict[str, object], schemes: Mapping[str, Scheme]) -> dict[str, list[Value]]:
    given = read_values(sweep.get("scheme", "bdf2"), "sweep.scheme")
    try:
        names = [read_choice(getattr(s, "name", s), schemes, "sweep.scheme") for s in given]
    except StudyError as error:
        raise StudyError(f"{error} Load your own with --methods FILE.py.") from None
    return {"scheme": [*dict.fromkeys(names)]}


def written_value(value: object) -> object:
    if isinstance(value, Declared):
        return value.name
    return value.text.strip() if isinstance(value, Formula) else value
