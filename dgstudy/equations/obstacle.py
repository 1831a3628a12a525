"""A membrane above an obstacle."""

from dataclasses import replace
from functools import partial

import numpy as np

from dgstudy.equations.elliptic import BOUNDARIES, elliptic, inspect
from dgstudy.errors import DataError
from dgstudy.fenicsx.types import Element, Expr, Operand
from dgstudy.problems import checks
from dgstudy.problems.findings import Findings
from dgstudy.problems.interface import Model, equation
from dgstudy.problems.problem import Boundary, Problem
from dgstudy.quadrature.sampling import Sampler, extremes, in_cells, on_facets

_SMOOTHNESS = 1.5  # second derivatives jump at the free boundary, so u is just short of H^(5/2)


@equation(
    coefficients={"diffusion": "tensor", "advection": "vector"},
    boundaries=BOUNDARIES,
    evolves=[1],
    driven=True,
    extends="elliptic",
)
def obstacle(
    p: Problem,
    u: Expr,
    obstacle: Expr,
    diffusion: Operand = 1,
    reaction: Expr | None = None,
    advection: Expr | None = None,
) -> Model:
    """u ≥ ψ and −div(K∇u) + b·∇u + cu ≥ f, with equality in one of them at each point"""

    def rates(degree: float, duality: float) -> dict[str, float]:
        """No duality argument is known for a variational inequality."""
        return {norm: min(rate, _SMOOTHNESS) for norm, rate in p.usual_rates(degree, 0).items()}

    return replace(
        elliptic(p, u, diffusion, advection, reaction),
        lower_bound=obstacle,
        rates=rates,
        inspect=partial(_inspect, p),
    )


def _inspect(p: Problem, element: Element, mixed: bool) -> Findings:
    held = p.strong_data() or any(b.alpha is not None for b in p.boundaries)
    if not (held or p.in_time) and p.reaction is None:
        raise DataError("problem.boundary: an obstacle problem needs a dirichlet or robin part")
    findings = inspect(p, element, mixed)
    findings.irregular = True
    for b in p.boundaries:
        if b.kind == "dirichlet" and (gap := _shortfall(p, b)) > 0:
            raise DataError(
                f"problem.boundary.{b.part.name}: the boundary data lie below the "
                f"obstacle by up to {gap:.3g}, so there is no solution. Raise the data"
            )
    if p.exact:
        _require_solution(p)
    return findings


def _shortfall(p: Problem, b: Boundary) -> float:
    """Beyond round-off, which is judged cell by cell: ψ may be −1e20 where it is absent."""
    sides, found = on_facets(p.mesh, 12, b.part.facets), []
    data = checks.magnitude(p, b.value, sides)
    for side in sides:
        gaps = Sampler(p.obstacle - b.value)(side)
        nearby = Sampler(abs(p.obstacle))(in_cells(p.mesh, 2, side.cells))
        found.append(gaps[gaps > 1e-10 * (data + nearby.max(axis=1, keepdims=True))])
    return extremes(np.concatenate(found), p.mesh.comm)[1]


def _require_solution(p: Problem) -> None:
    assert p.exact
    points, comm = in_cells(p.mesh, 4), p.mesh.comm
    gap = Sampler(p.exact["u"] - p.obstacle)(points)
    force = Sampler(p.left_side() - p.source)(points)
    size = checks.magnitude(p, p.exact["u"])
    if (lowest := extremes(gap, comm)[0]) < -1e-6 * size:
        raise DataError(f"problem.exact lies below the obstacle, by up to {-lowest:.3g}")
    # Off the contact set the equation holds. On it, the obstacle can only push upwards.
    misfit = extremes(np.where(gap > 1e-6 * size, np.abs(force), -force), comm)[1]
    if misfit > 1e-6 * (extremes(np.abs(force), comm)[1] + checks.magnitude(p, p.source) + size):
        missing = ", which is not derived and so 0," * ("source" not in p.terms.table.data)
        raise DataError(
            f"problem.source{missing} does not agree with problem.exact (by {misfit:.3g}): "
            "it must equal the left-hand side off the contact set and not exceed it on the set"
        )
