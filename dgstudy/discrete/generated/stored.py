"""The data that the generated code reads: what depends on the place alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.errors import CaseError
from dgstudy.formulas.tree import Node, Program
from dgstudy.quadrature.sampling import CHUNK, Points, evaluated


def sampled(nodes: Sequence[Node], points: Points) -> Iterator[tuple[slice, np.ndarray]]:
    """Some of the cells at a time, with their values by cell, point and node."""
    program, count = Program(nodes), len(points.reference)
    step = max(1, CHUNK // count)
    for start in range(0, len(points.cells) if nodes else 0, step):
        rows = slice(start, start + step)
        try:
            values = evaluated(program, points, rows)
        except CaseError as error:
            raise NotCovered(str(error).partition(". ")[0]) from None
        shape = len(points.cells[rows]), count
        yield rows, np.stack([np.broadcast_to(value, shape) for value in values], axis=2)


def first_point(points: Points) -> Points:
    behind = points.behind and first_point(points.behind)
    return replace(points, reference=points.reference[:1], behind=behind)


def put(data: np.ndarray, positions: np.ndarray, first: int, values: np.ndarray) -> None:
    """`data` is by batch, entry and lane, and each row of values goes to one position in them."""
    batch, lane = np.divmod(positions, data.shape[2])
    data[batch, first : first + values[0].size, lane] = values.reshape(len(values), -1)
