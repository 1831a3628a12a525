"""Flaws in the given data that no quadrature point sees. Collective throughout."""

from collections.abc import Iterator, Sequence
from itertools import product

import basix
import numpy as np

from dgstudy.errors import DataError
from dgstudy.finding import Cause, Finding
from dgstudy.formulas.bounds import bounds
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.tree import numeric
from dgstudy.problems.data import Datum, formulas_in
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.location import locate
from dgstudy.quadrature.sampling import Points, Sampler, cells_by_side, in_cells, on_facets

_HIGHER = 3  # times the largest value at a quadrature point
_SHARE = 0.02  # of the integral that quadrature does see
_LEVELS, _BOXES = 30, 2000
_MOST_POINTS = 20_000_000


def missed_peak(problem: Problem, degree: int) -> Finding | None:
    """A peak of a formula between the quadrature points, if there is one."""
    terms, mesh, equation = problem.terms, problem.mesh, problem.equation
    if mesh.topology.dim < problem.dimension:  # the search is over volumes, and a surface has none
        return None
    kinds = ("source", "initial", "exact")
    places: list[tuple[Datum | None, str, np.ndarray | None]] = [
        (terms.table.data.get(equation.key(kind, name)), kind, None)
        for kind, name in product(kinds, equation.primal)
    ]
    places += [(part.condition.value, "boundary", part.facets) for part in terms.parts]
    known = {*terms.values, *"xyz"}
    for datum, kind, facets in places:
        for formula in () if isinstance(datum, dict) else formulas_in(datum):
            if not (formula.names & {*"xyz"} and formula.names <= known):
                continue
            values = terms.values | ({"t": 0.0} if kind == "initial" else {})
            # The cells' middles alone rule out a peak in most formulas.
            for order in (1, 2 * degree + 4):
                rules = (
                    [in_cells(mesh, order)] if facets is None else on_facets(mesh, order, facets)
                )
                count = terms.domain.pieces * len(rules[0].reference)
                box = terms.domain.bounds if facets is None else _flat_box(problem, facets)
                if box is None or count > _MOST_POINTS:
                    break
                if (point := _peak(problem, formula, values, rules, box)) is None:
                    break
            else:
                assert point is not None
                return Finding(
                    Cause.COARSE if kind == "exact" else Cause.DATA,
                    f"{formula.place} has a peak near {_text(point)} that falls between the "
                    "quadrature points. Refine the mesh there until its cells are smaller than "
                    "the peak",
                )
    return None


def _peak(
    problem: Problem,
    formula: Formula,
    values: dict[str, float],
    rules: Sequence[Points],
    box: np.ndarray,
) -> np.ndarray | None:
    """Bisect the boxes on which the formula's bound is far above all that the rules see."""
    comm, tree = problem.mesh.comm, formula.tree

    def at(x: np.ndarray) -> np.ndarray:
        named = values | dict(zip("xyz", np.moveaxis(x, -1, 0), strict=False))
        return np.nan_to_num(np.abs(numeric(tree, named)), nan=0, posinf=0)

    seen = [at(rule.x) for rule in rules]
    top = _HIGHER * max(comm.allgather(max(v.max(initial=0) for v in seen)))
    total = comm.allreduce(sum((v * r.weights).sum() for v, r in zip(seen, rules, strict=True)))
    centres, half = box.mean(axis=0)[None], np.ptp(box, axis=0) / 2
    corners = np.array([*product(*([-1, 1] if extent else [0] for extent in half))])
    for _ in range(_LEVELS):
        volume = np.prod(2 * half[half > 0])
        heights = at(centres)
        if volume * heights[heights > top].sum() > _SHARE * total and not np.isinf(
            _largest(formula, values, centres[[heights.argmax()]], 2 * half)
        ):  # which it is near a singularity
            return _if_inside(problem, centres[heights.argmax()])
        largest = _largest(formula, values, centres, half)
        order = np.flatnonzero((largest > top) & (largest * volume > 1e-3 * _SHARE * total))
        if not len(order):
            break
        if len(order) > _BOXES:
            # Bounds are wide where x occurs many times. Those of smaller boxes break the ties.
            inner = [-_largest(formula, values, centres[order], half / 4**k) for k in (3, 2, 1)]
            order = order[np.lexsort([*inner, -largest[order]])[:_BOXES]]
        half = half / 2
        centres = (centres[order, None] + corners * half).reshape(-1, len(half))
    return None


def _largest(
    formula: Formula, values: dict[str, float], centres: np.ndarray, half: np.ndarray
) -> np.ndarray:
    ranges = {name: (np.array(value), np.array(value)) for name, value in values.items()}
    ends = zip((centres - half).T, (centres + half).T, strict=True)
    low, high = bounds(formula.tree, ranges | dict(zip("xyz", ends, strict=False)))
    return np.broadcast_to(np.maximum(-low, high), len(centres))


def _if_inside(problem: Problem, point: np.ndarray) -> np.ndarray | None:
    try:
        locate(problem.terms.domain, "", point)
    except DataError:
        return None
    return point


def _corners(problem: Problem, facets: np.ndarray) -> Iterator[Points]:
    mesh = problem.mesh
    vertices, sides = basix.geometry(mesh.basix_cell()), basix.topology(mesh.basix_cell())[-2]
    for side, cells in enumerate(cells_by_side(mesh, facets)):
        yield Points(mesh, cells, vertices[sides[side]], None, side)


def _rounded(problem: Problem, points: Points) -> np.ndarray:
    """Coordinates that are the same from each cell, which they are not in their last digits."""
    unit = 2.0 ** np.floor(np.log2(np.abs(problem.terms.domain.bounds).max()) - 40)
    return np.round(points.x / unit) * unit


def _flat_box(problem: Problem, facets: np.ndarray) -> np.ndarray | None:
    """The bounding box of facets that lie in one plane of coordinates."""
    own = [_rounded(problem, p).reshape(-1, problem.dimension) for p in _corners(problem, facets)]
    x = np.concatenate(own)
    ends = np.array([x.min(axis=0), x.max(axis=0)]) if len(x) else x
    x = np.concatenate(problem.mesh.comm.allgather(ends))
    flat = (np.ptp(x, axis=0) == 0).sum() == 1 < problem.dimension
    return np.array([x.min(axis=0), x.max(axis=0)]) if flat else None


def dirichlet_jumps(problem: Problem) -> str:
    """What to say if neighbouring facets give a vertex different values."""
    fixed = [b for b in problem.boundaries if b.kind == "dirichlet"]
    dim, equation = problem.dimension, problem.equation
    usual = equation.order == 1 and "dirichlet" not in problem.model.boundary
    if dim == 1 or not usual or problem.interfaces or not any(b.given for b in fixed):
        return ""
    rows = [
        np.concatenate([_rounded(problem, points), values], axis=2).reshape(
            -1, dim + values.shape[2]
        )
        for b in fixed
        for points in _corners(problem, b.part.facets)
        for values in [Sampler(b.value)(points)]
    ]
    table = np.concatenate(problem.mesh.comm.allgather(np.concatenate(rows)))
    table = table[np.isfinite(table).all(axis=1)]
    table = table[np.lexsort(table.T[::-1])]
    same = (np.diff(table[:, :dim], axis=0) == 0).all(axis=1)
    steps = np.abs(np.diff(table[:, dim:], axis=0)).max(axis=1)
    size = np.ptp(table[:, dim:], axis=0).max()
    if problem.exact:  # the data may all be round-off
        size = max(size, *problem.mesh.comm.allgather(_size(problem)))
    points = np.unique(table[1:, :dim][same & (steps > 0.1 * size) & (steps > 1e-12)], axis=0)
    if not len(points):
        return ""
    where = " and ".join(map(_text, points[:2])) + ", among others" * (len(points) > 2)
    return (
        f"the Dirichlet data jump at {where}, so the solution is not in H1, and only "
        f"{equation.primal[0]}_L2 can converge, at rate 1. Make the data continuous"
    )


def _size(problem: Problem) -> float:
    values = Sampler(problem.u(problem.exact or {}))(in_cells(problem.mesh, 1))
    return float(np.abs(values).max(initial=0))


def _text(point: np.ndarray) -> str:
    return f"({', '.join(f'{x + 0.0:.4g}' for x in point)})"
