"""The solution at named points."""

import math
from collections.abc import Callable, Iterator, Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dgstudy.fenicsx.spaces import evaluate
from dgstudy.measures.quantities.scalars import Quantity
from dgstudy.problems.interface import Equation, Fields
from dgstudy.quadrature.sampling import Points, Sampler
from dgstudy.solvers.matrix import EPS


def point_values(
    equation: Equation,
    functions: Mapping[str, fem.Function],
    exact: Fields | None,
    points: Mapping[str, list[Points]],
    lives_on: Callable[[str], np.ndarray],
) -> Iterator[Quantity]:
    """The value of each field at each named point. Where cells meet, it is the mean of theirs.

    Only the cells that a field `lives_on` count, so it has no value at a point outside them.
    All ranks must call it together.
    """
    for name, cells in points.items():
        for field, function in functions.items():
            comm, labels = function.function_space.mesh.comm, equation.suffixes(function.ufl_shape)
            places = [p for p in cells if lives_on(field)[p.cells].all()]
            if not comm.allreduce(len(places)):
                continue
            values = _mean([evaluate(function, p.x[0], p.cells)[0] for p in places], comm)
            true = [math.nan] * len(labels)
            if exact:
                true = _mean([Sampler(exact[field])(p)[0, 0] for p in places], comm)
            for label, value, known in zip(labels, values, true, strict=True):
                floor = 100 * EPS * max(map(abs, values))
                yield Quantity(
                    f"{name}_{field}{label}",
                    value,
                    known if math.isfinite(known) else None,
                    floor,
                    field,
                )


def _mean(rows: list[np.ndarray], comm: MPI.Comm) -> list[float]:
    return np.mean([row for share in comm.allgather(rows) for row in share], axis=0).tolist()
