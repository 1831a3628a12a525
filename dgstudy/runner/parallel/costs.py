"""What a group of cases is expected to cost. Every number that the schedule rests on is here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dgstudy.methods.interface import SYMMETRY
from dgstudy.runner.parallel.sizing import Size
from dgstudy.study.cases import Case

WORTH_A_RANK = 8_000  # unknowns
_WORTH_A_PIECE = 8  # cases or time steps
_ROOM = 4  # a chain's growth in three or four cycles


@dataclass(frozen=True)
class Job:
    cases: Sequence[Case]
    size: Size  # in a chain of cycles, that of the next one as far as it is known

    @property
    def is_chain(self) -> bool:
        return self.cases[0].cycle is not None

    @cached_property
    def cost(self) -> float:
        """Roughly in seconds. A case that only changes σ or ε reuses most of another's work."""
        if self.is_chain:  # each on a mesh of its own, with about half as many cells again
            cycles = (min(number, 20) for number in range(len(self.cases)))
            return sum(0.1 + 3e-7 * self.size.entries * 1.5**number for number in cycles)
        work = 3e-7 * self.size.entries + 1e-5 * self.size.unknowns
        return 0.06 + self._solves * (0.01 + work) + self._repeats * (0.004 + work / 20)

    def seconds(self, ranks: int) -> float:
        """A second rank gains a factor of 1.4, and each further doubling one of 1.75."""
        return self.cost / max(1.0, 0.8 * ranks**0.8)

    @property
    def most_pieces(self) -> int:
        """Into which the cases may be divided. Each piece builds the mesh and the space again."""
        pieces = max(self._solves, self._repeats // _WORTH_A_PIECE)
        return 1 if self.is_chain else min(pieces, len(self.cases))

    def piece(self, index: int, pieces: int) -> "Job":
        if pieces == 1:
            return self
        start, end = (len(self.cases) * i // pieces for i in (index, index + 1))
        return Job(self._in_sharing_order[start:end], self.size)

    @property
    def _solves(self) -> int:
        return len({tuple(case.parameters.values()) for case in self.cases})

    @property
    def _repeats(self) -> int:
        return sum(case.steps or 1 for case in self.cases)

    @cached_property
    def _in_sharing_order(self) -> list[Case]:
        """Neighbours in this order share the most work."""
        return sorted(
            self.cases,
            key=lambda case: (*case.parameters.values(), str(case.arguments.get(SYMMETRY.name))),
        )


def with_room(size: Size) -> Size:
    """What a chain's new team is chosen for, so that it need not move at every cycle."""
    return replace(
        size,
        unknowns=_ROOM * size.unknowns,
        entries=_ROOM * size.entries,
        memory=_ROOM * size.memory,
    )
