"""The table of the worst errors over a parameter."""

from dgstudy.report.sweep import Sweep
from dgstudy.report.tables import (
    Line,
    PrintedTable,
    RowGroup,
    error_and_rate,
    error_name,
    estimate_note,
)
from dgstudy.report.wording import ABSENT, number
from dgstudy.results.worst import Worst, worst_of


def worst_tables(sweep: Sweep) -> list[PrintedTable]:
    """A list with the table of worst errors, or an empty one without `measure.worst_over`."""
    over = sweep.run["study"].get("measure", {}).get("worst_over")
    if not (over and sweep.norms):
        return []
    law, names = "decay" if sweep.against == "degree" else "rate", ", ".join(map(sweep.name, over))
    planned = [case["axes"] for case in sweep.run["cases"]]
    blocks = [_block(sweep, one, over, law) for one in worst_of(sweep.series, over, planned)]
    header: Line = [(sweep.name(sweep.axis),)]
    header += [(error_name(sweep, norm), law, f"at {names}") for norm in sweep.norms]
    against = sweep.scale or ("1/n" if sweep.axis == "n" else sweep.name(sweep.against))
    caption = f"The largest errors over {names}, against {against}"
    return [PrintedTable("worst", caption, header, 1, blocks, estimate_note(sweep.entries))]


def _block(sweep: Sweep, worst: Worst, over: list[str], law: str) -> RowGroup:
    def cells(norm: str, level: object) -> tuple[str, ...]:
        if not (case := worst.cases.get(norm, {}).get(level)):
            return (ABSENT, "", "")
        place = ", ".join(sweep.text(name, case.axes[name]) for name in over)
        return (*error_and_rate(case, norm, law), place)

    lines: list[Line] = [
        [(sweep.text(sweep.axis, level),), *(cells(norm, level) for norm in sweep.norms)]
        for level in worst.levels
    ]
    verdicts = [worst.verdicts.get(norm) for norm in sweep.norms]
    footer: list[Line] = [
        [("theory",), *(("", number(v.expected if v else None, ".3g"), "") for v in verdicts)],
        [("verdict",), *((v.name if v else ABSENT,) for v in verdicts)],
    ]
    return RowGroup(sweep.label(worst.fixed), lines, footer)
