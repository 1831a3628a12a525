"""Progress on stderr: a bar on a terminal, and a bounded number of plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dgstudy.report.streams import columns_of, open_terminal, terminal_of
from dgstudy.report.wording import count, printable, writable
from dgstudy.results.columns import SKIPPED
from dgstudy.results.time_series import StepCount

type AdvanceBar = Callable[[str, dict[str, Any] | StepCount], None]

_MILESTONES = 10
_TROUBLES = 10  # cases of each bad status that get a line; the findings list them all
_PATIENCE = 15.0  # seconds of silence after which the next case or step gets a line


@contextmanager
def progress(total: int, done: int) -> Iterator[AdvanceBar]:
    """Yield the function to call with a case's label, and its steps so far or its finished row."""
    device = terminal_of(sys.stderr) if done < total else None
    if device:
        with _bar(total, done, device) as advance:
            yield advance
    else:
        yield _Log(total, done).advance


def _stepping(label: str, steps: StepCount) -> str:
    return f"step {steps.done:,} of {steps.total:,}: {printable(label)}"


class _Troubles:
    """The cases that did not solve."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}

    def line(self, label: str, row: dict[str, Any]) -> str | None:
        status = row.get("status", "ok")
        if status == "ok":
            return None
        if status == SKIPPED:
            return printable(f"{label}: {row['note']}") if row.get("note") else None
        seen = self._counts[status] = self._counts.get(status, 0) + 1
        if seen > _TROUBLES:
            return (
                f"more cases are {status}; they are only counted" if seen == _TROUBLES + 1 else None
            )
        return printable(f"{label}: {status}: {row.get('note') or 'no cause was recorded'}")

    def tally(self) -> str:
        return "".join(f", {amount} {status}" for status, amount in self._counts.items())


class _Log:
    def __init__(self, total: int, done: int) -> None:
        self._total, self._done, self._stored = total, done, done
        self._started = self._written = time.monotonic()
        self._troubles = _Troubles()
        if done < total:
            stored = f"; {done} of {total} are stored already" if done else ""
            self._write(f"computing {count(total - done, 'case')}{stored}")

    def advance(self, label: str, row: dict[str, Any] | StepCount) -> None:
        now = time.monotonic()
        elapsed = now - self._started
        # Patience grows with the run, so that a run of days writes a few hundred lines.
        due = now - self._written > max(_PATIENCE, elapsed / 20)
        if isinstance(row, StepCount):
            text = _stepping(label, row)
        else:
            self._done += 1
            new, wanted = self._done - self._stored, max(self._total - self._stored, 1)
            milestone = new * _MILESTONES // wanted > (new - 1) * _MILESTONES // wanted
            trouble = self._troubles.line(label, row)
            due, text = due or milestone or bool(trouble), trouble or printable(label)
        if due:
            state = f"{self._done}/{self._total}, {elapsed:.1f} s{self._troubles.tally()}"
            self._write(f"[{state}] {text}")

    def _write(self, line: str) -> None:
        self._written = time.monotonic()
        print(writable(line, sys.stderr), file=sys.stderr, flush=True)


@contextmanager
def _bar(total: int, done: int, device: str) -> Iterator[AdvanceBar]:
    from rich import progress as bars
    from rich.console import Console
    from rich.table import Column
    from rich.text import Text

    troubles = _Troubles()
    # Through mpirun's two pipes, the bar's last frame could land amid the tables on stdout.
    with open_terminal(device, sys.stderr.encoding) as terminal:
        console = Console(file=terminal, width=columns_of(device), force_jupyter=False)
        label_column = Column(no_wrap=True, overflow="crop", ratio=1)
        bar = bars.Progress(
            bars.BarColumn(bar_width=24),
            bars.MofNCompleteColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.description}", markup=False, table_column=label_column),
            console=console,
            transient=True,
            expand=True,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        task = bar.add_task("", total=total, completed=done)

        def advance(label: str, row: dict[str, Any] | StepCount) -> None:
            if isinstance(row, StepCount):
                bar.update(task, description=writable(_stepping(label, row), terminal))
                return
            if trouble := troubles.line(label, row):
                console.print(Text(writable(trouble, terminal), style="red"))
            text = printable(label) + troubles.tally()
            bar.update(task, advance=1, description=writable(text, terminal))

        with bar:
            console.show_cursor()  # a killed run could not bring it back
            yield advance
