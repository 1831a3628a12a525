"""The least eigenvalues of a symmetric pencil, each as often as it occurs.

Lanczos proposes values, and the inertia says how many eigenvalues lie below each. So none is
overlooked, and a multiple one is counted even where Lanczos sees it once. Rows without mass, such
as a multiplier's, have their eigenvalues at infinity, and add the same inertia at every shift.
"""

from functools import cache

import numpy as np

from dgstudy.errors import CaseError
from dgstudy.solvers.algebra import Array, communicator, diagonal, dot, largest, multiply
from dgstudy.solvers.eigen.pencil import Eigensolver, Pencil
from dgstudy.solvers.eigen.slicing import STRIDE, Eigenvalue

_WIDTH, _ROUND_OFFS = 1e-9, 100  # eigenvalues within the greater of these are counted together
_INFINITE = 1e6  # times the largest ratio of the diagonals
_IDLE_ROUNDS, _BISECTIONS = 8, 6


def scales(pencil: Pencil, size: float) -> tuple[float, float]:
    """A typical eigenvalue at the top of the spectrum, and one that counts as infinite."""
    comm, masses = communicator(pencil.right), np.abs(diagonal(pencil.right))
    masses = masses[masses > 0]
    if not (count := comm.allreduce(len(masses))):
        return 0.0, 0.0
    return size * count / comm.allreduce(masses.sum()), _INFINITE * size * largest(comm, 1 / masses)


def lowest(
    solver: Eigensolver, count: int, size: float = 1.0, above: float | None = None
) -> list[Eigenvalue]:
    """Fewer if there are no more. L's entries are of this size, with rows and columns scaled."""
    typical, infinite = scales(solver.pencil, size)
    if not infinite:
        return []
    inertia, tiny = cache(solver.inertia), 1e-8 * typical
    shift = -infinite if above is None else above + 1e-7 * abs(above) + 1e-3 * tiny
    if inertia(shift).zero:
        raise CaseError("the matrix is singular at every shift, as with spurious pressure modes")
    beneath = inertia(shift).negative

    def below(shift: float) -> int:
        return inertia(shift).negative - beneath

    if above is None:
        shift = -tiny
        while below(shift) and shift > -infinite:
            shift = max(shift * STRIDE**2, -infinite)
    found: list[Eigenvalue] = []
    idle, step = 0, 0.0
    while idle < _IDLE_ROUNDS:
        vectors = solver.nearest_above(shift, count - len(found))
        proposed = sorted((_quotient(solver.pencil, x) for x in vectors), key=lambda e: e.value)
        proposed = [e for e in proposed if shift < e.value < infinite]
        widths = [max(_WIDTH * abs(e.value), _ROUND_OFFS * e.round_off) for e in proposed]
        before = len(found)
        if proposed and below(end := proposed[-1].value + widths[-1]) == before + len(proposed):
            found, shift = found + proposed, end
        for value, width in zip((e.value for e in proposed), widths, strict=True):
            if value < shift:
                continue
            if (
                below(value - width) != len(found)
                or (times := below(value + width) - len(found)) < 1
            ):
                break
            seen = [e for e in proposed if value <= e.value < value + width]
            found += [*seen, *[Eigenvalue(value, width)] * min(times, count)][:times]
            shift = value + width
            if len(found) >= count:
                break
        if len(found) >= count or len(found) == below(infinite):
            return sorted(found, key=lambda e: e.value)[:count]

        # Away from the last eigenvalue and towards the next, which Lanczos then sees better.
        idle = 0 if len(found) > before else idle + 1
        step = step if idle and step else 1e-3 * max(abs(shift), tiny)
        while shift + step < infinite and below(shift + step) == len(found):
            shift, step = shift + step, step * STRIDE
        for _ in range(_BISECTIONS * bool(idle)):
            step /= 2
            shift += step * (below(shift + step) == len(found))
    raise CaseError("the eigensolver's values do not agree with the inertia of the matrix")


def _quotient(pencil: Pencil, x: Array) -> Eigenvalue:
    comm = communicator(pencil.left)
    weight = dot(comm, x, multiply(pencil.right, x))
    value = dot(comm, x, multiply(pencil.left, x)) / weight
    return Eigenvalue(value, dot(comm, x, pencil.round_off(value) * x) / weight)
