"""The largest error over the values of some parameters, as uniform convergence is reported."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dgstudy.results.columns import AGAINST, Row, error_column
from dgstudy.results.context import Entry, cells_per_side
from dgstudy.results.history import Verdict
from dgstudy.results.series import Series, verdict_of


@dataclass(frozen=True)
class Worst:
    """The series that differ in those parameters alone, taken together."""

    fixed: Row
    levels: list[object]  # the values of the refined axis, from coarse to fine
    cases: dict[str, dict[object, Entry]]  # by norm and level, with the rates of the worst errors
    verdicts: dict[str, Verdict]


def worst_of(series: Sequence[Series], over: Sequence[str], planned: Sequence[Row]) -> list[Worst]:
    """A level at which one of the `planned` cases has no error has no worst error either."""
    groups, wanted = defaultdict(list), defaultdict[str, int](int)
    for one in series:
        groups[_key(one.fixed, over)].append(one)
    for axes in planned:
        wanted[_key(axes, over)] += 1
    return [_combined(group, over, wanted) for group in groups.values()]


def _key(axes: Row, over: Sequence[str]) -> str:
    return json.dumps({name: value for name, value in axes.items() if name not in over})


def _combined(group: list[Series], over: Sequence[str], wanted: Mapping[str, int]) -> Worst:
    axis, levels = group[0].axis, defaultdict(list)
    group = sorted(group, key=lambda one: -len(one.entries))
    owners = {entry.key: one for one in group for entry in one.entries}
    for entry in (entry for one in group for entry in one.entries):
        levels[entry.axes.get(axis)].append(entry)
    cases: dict[str, dict[object, Entry]] = {}
    verdicts = {}
    for norm in dict.fromkeys(norm for one in group for norm in one.measured):
        found = cases[norm] = {}
        for level, entries in levels.items():
            column = error_column(norm, entries[0].row)
            solved = [entry for entry in entries if entry.row.get(column) is not None]
            if len(solved) == wanted[_key(entries[0].axes, over)]:
                worst = max(solved, key=lambda entry: entry.row[column])
                row = {n: v for n, v in worst.row.items() if not n.startswith(("rate_", "decay_"))}
                found[level] = replace(worst, row=row | _size(solved, group[0]))
        if [*levels][-1] in found:
            entries = [*found.values()]
            verdicts[norm] = verdict_of(replace(owners[entries[-1].key], entries=entries), norm, ())
    return Worst(json.loads(_key(group[0].fixed, over)), [*levels], cases, verdicts)


def _size(entries: Sequence[Entry], series: Series) -> Row:
    """One for all values of the parameters. The h of a layer-adapted mesh depends on them."""
    if series.against == "degree":
        return {}
    if series.axis == "n" and AGAINST not in entries[0].row:
        return {AGAINST: max(1 / cells_per_side(entry.row) for entry in entries)}
    return {AGAINST: max(e.row.get(AGAINST) or e.row[series.against] for e in entries)}


def rows_of(worst: Sequence[Worst], axis: str, over: Sequence[str]) -> list[Row]:
    """One for each level, with the errors, where they are attained, the rates and the verdicts."""
    rows = []
    for one in worst:
        for level in one.levels:
            row = one.fixed | {axis: level}
            for norm, cases in one.cases.items():
                if case := cases.get(level):
                    columns = error_column(norm, case.row), f"rate_{norm}", f"decay_{norm}"
                    row |= {name: case.row[name] for name in columns if name in case.row}
                    row |= {f"{name}_at_{norm}": case.axes[name] for name in over}
                    row |= {"estimated": True} if case.row.get("estimated") else {}
            rows.append(row)
        for norm, verdict in one.verdicts.items():
            rows[-1] |= {f"expected_{norm}": verdict.expected, f"verdict_{norm}": verdict.name}
    return rows
