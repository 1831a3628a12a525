"""The columns of results.csv and their order."""

import csv
import io
import re
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from typing import Any

from dgstudy.results.format1 import METHODS, NORMS

type Row = dict[str, Any]

STEP_LIMIT = "dt_max"  # unless a user has an axis of that name
CONSTANTS = (
    *("coercivity", "continuity", "cea_ratio", "sigma_min"),
    *("inf_sup", "poincare", "korn", "condition", STEP_LIMIT),
)
SIZES = ("global_dofs", "matrix_entries")  # of the system that was solved
RUN = ("h", "steps", "dt", "dofs", *SIZES, "ranks", "solver", "iterations", "residual", "seconds")
AGAINST = "rate_against"  # the value of the formula that a study takes its rates against
EIGENVALUE = "eigenvalue_"  # and its number
SKIPPED = "skipped"  # the status of a cycle after the end of its series, which gets no row
OUTCOME = ("status", "note", "estimated")
CAUSE = "cause"  # unless a user has an axis of that name
PREFIXES = ("error_", "rate_", "decay_", "expected_", "verdict_", "trend_")
LIMITS = ("limit_", "order_", "uncertainty_")
GOAL = ("goal_estimate", "goal_effectivity")
_CHECKS = (
    *GOAL,
    "spurious_modes",
    "complementarity",
    "estimator",
    "effectivity",
    "kh",
)  # numbers that tend to no limit
_ALWAYS = {"h", "dofs", "ranks", "iterations", "seconds", "status", "note", CAUSE}


def norms_in(columns: Iterable[str]) -> list[str]:
    """What has a rate: the errors, and the estimator. The columns must not include the axes."""
    return [n.removeprefix("error_") for n in columns if n.startswith("error_") or n == "estimator"]


def error_column(norm: str, columns: Container[str]) -> str:
    """The one among the columns whose rate is that of the norm."""
    return norm if norm == "estimator" and f"error_{norm}" not in columns else f"error_{norm}"


def scalars_in(row: Row, axes: Collection[str]) -> list[str]:
    """The quantities that a case measured: constants, point values, fluxes and the like."""
    return [
        name
        for name, value in row.items()
        if isinstance(value, float)
        and not (name in axes or name in RUN or name in _CHECKS or name.startswith(PREFIXES))
        and not name.endswith("_conservation")  # which is round-off
        and not (name.startswith(LIMITS) and name.partition("_")[2] in row)
    ]


def constants_of(axes: Sequence[str], asked: Sequence[str]) -> list[str]:
    """All that there are, with the thresholds that were asked for of other axes than σ."""
    thresholds = (f"{axis}_min" for axis in axes if f"{axis}_min" in asked)
    return list(dict.fromkeys([*(name for name in CONSTANTS if name not in axes), *thresholds]))


def columns_of(
    axes: Sequence[str], rows: Sequence[Row], asked: Sequence[str], originals: Mapping[str, str]
) -> list[str]:
    """`asked` holds the norms and scalars that get columns even if no case has a value.

    A copy of a method has the columns of its original, whose name `originals` gives.
    """
    present = dict.fromkeys(name for row in rows for name in row)
    methods = {
        originals.get(f"the method {name}", name) for name in {r.get("method") for r in rows}
    }
    if methods <= METHODS.keys() and not any(map(_condensed, rows)):
        present = {name: None for name in present if name not in SIZES}
    scalars = dict.fromkeys(name for row in rows for name in scalars_in(row, axes))
    wanted = {*present, *_ALWAYS}
    norms = [n.removeprefix("error_") for n in present if n.startswith("error_")]
    fixed = [
        *constants_of(axes, asked),
        *(n for n in asked if re.fullmatch(EIGENVALUE + r"\d+", n)),
    ]
    norms += [name for name in asked if name not in fixed]
    ordered = [RUN[0], AGAINST, *RUN[1:], *OUTCOME[:2], CAUSE, *OUTCOME[2:]]
    for norm in dict.fromkeys([*NORMS, *norms]):
        if norm in norms and norm not in scalars:
            ordered += [prefix + norm for prefix in PREFIXES]
            wanted |= {prefix + norm for prefix in ("error_", "rate_", "expected_", "verdict_")}
    if "estimator" in present:
        ordered += [*(prefix + "estimator" for prefix in ("", *PREFIXES)), "effectivity", *GOAL]
    for name in dict.fromkeys([*fixed, *present]):
        if name == "inf_sup":
            ordered += [name, f"rate_{name}", f"trend_{name}", "spurious_modes"]
        if name in fixed or name in scalars:
            ordered += [prefix + name for prefix in ("", *PREFIXES, *LIMITS)]
        elif name.partition("_")[2] not in scalars:
            ordered.append(name)
    wanted |= {*(n for n in asked if n in fixed), *["spurious_modes"] * ("inf_sup" in asked)}
    return list(dict.fromkeys([*axes, *(name for name in ordered if name in wanted), *present]))


def _condensed(row: Row) -> bool:
    return "global_dofs" in row and row["global_dofs"] != row.get("dofs")


def to_csv(columns: Sequence[str], rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    """A spreadsheet runs text that starts with one of these signs, unless a quote precedes it."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value
