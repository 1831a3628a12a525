"""Which rank owns which blocks of a box or an L-shape, found without listing them all.

The shape is cut lengthwise into pencils, about as thick as a cube of one rank's blocks. Counted
along one pencil and back along the next, the blocks are dealt out in equal runs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

type BlockRanges = Sequence[range]  # of the blocks' indices along each axis


@dataclass(frozen=True)
class _Pencil:
    box: BlockRanges  # whose range along the pencil may run backwards
    along: int
    start: int  # the blocks in the pencils before it

    @property
    def section(self) -> int:
        return _volume(self.box) // len(self.box[self.along])

    def between(self, first: int, end: int) -> BlockRanges:
        """A box that holds its blocks with these positions."""
        low, high = max(first - self.start, 0), max(end - self.start, 0)
        layers = slice(low // self.section, -(-high // self.section))
        return [span[layers] if i == self.along else span for i, span in enumerate(self.box)]

    def positions(self, index: Sequence[np.ndarray]) -> np.ndarray:
        """The place in the overall count of the blocks with these indices, by z, y and x."""
        found, stride = np.array(self.start), 1
        for axis in sorted(range(len(index)), key=lambda axis: axis == self.along):
            steps = np.abs(index[axis] - self.box[axis][0])
            found = found + stride * steps.reshape(-1, *[1] * axis)
            stride *= len(self.box[axis])
        return found


def near(
    boxes: Sequence[BlockRanges], periodic: Sequence[int], rank: int, ranks: int, depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """A rank's blocks and `depth` layers around them, x running fastest, and their owners."""
    pencils, total = list(_pencils(boxes, ranks)), sum(map(_volume, boxes))
    first, end = (-(-total * r // ranks) for r in (rank, rank + 1))
    own = [box for pencil in pencils if _volume(box := pencil.between(first, end))]
    window = []
    for axis, spans in enumerate(zip(*boxes, strict=True)):
        count, wanted = max(span.stop for span in spans), [np.arange(0)]
        for box in own:
            low, high = sorted((box[axis][0], box[axis][-1]))
            wanted.append(np.arange(low - depth, high + depth + 1))
        index = np.concatenate(wanted)
        window.append(np.unique(index % count if axis in periodic else index.clip(0, count - 1)))

    owners = np.full([len(index) for index in window[::-1]], -1, np.int32)
    for pencil in pencils:
        ends = [sorted((span[0], span[-1])) for span in pencil.box]
        inside = [
            slice(*w.searchsorted([a, b + 1])) for w, (a, b) in zip(window, ends, strict=True)
        ]
        positions = pencil.positions([w[part] for w, part in zip(window, inside, strict=True)])
        owners[tuple(inside[::-1])] = positions * ranks // total
    chosen = owners == rank
    for axis in [*range(chosen.ndim)] * depth:
        chosen = chosen | np.roll(chosen, 1, axis) | np.roll(chosen, -1, axis)
    places = np.nonzero(chosen & (owners >= 0))
    blocks = [index[place] for index, place in zip(window, places[::-1], strict=True)]
    return np.column_stack(blocks), owners[places]


def _volume(box: BlockRanges) -> int:
    return math.prod(map(len, box))


def _pencils(boxes: Sequence[BlockRanges], ranks: int) -> Iterator[_Pencil]:
    start, total = 0, sum(map(_volume, boxes))
    for box in boxes:
        *across, along = sorted(range(len(box)), key=lambda axis: len(box[axis]))
        strips, volume = [[span] for span in box], total / ranks
        for done, axis in enumerate(across):
            span, side = box[axis], volume ** (1 / (len(box) - done))
            count = min(max(round(len(span) / side), 1), len(span))
            cuts = [len(span) * i // count for i in range(count + 1)]
            strips[axis] = [span[low:high] for low, high in pairwise(cuts)]
            volume /= len(span) / count
        for number, spans in enumerate(product(*strips)):
            step = -1 if number % 2 else 1
            turned = [span[::step] if i == along else span for i, span in enumerate(spans)]
            yield _Pencil(turned, along, start)
            start += _volume(spans)
