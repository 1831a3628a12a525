"""Points from which the streamlines of a wind cannot be followed back to the boundary."""

import basix
import numpy as np

from dgstudy.fenicsx.types import Expr
from dgstudy.meshes.cells import facet_depths
from dgstudy.meshes.validation.validity import position
from dgstudy.problems import checks
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Points, Sampler, cells_of, on_facets

_STEP = 1e-6  # of differences in the reference cell
_NEWTON_STEPS, _CANDIDATES = 6, 100


def trap(p: Problem, wind: Expr, reaction: Expr) -> str | None:
    """A centre or a source of the wind inside the domain, without reaction. Collective."""
    mesh, sampler, cells = p.mesh, Sampler(wind), cells_of(p.mesh)
    speed, strongest = checks.magnitude(p, wind), checks.magnitude(p, reaction)
    if sampler.uniform or checks.span(p, abs(reaction))[0] > strongest / 2:
        return None
    middle = basix.geometry(mesh.basix_cell()).mean(axis=0)
    slopes, offsets = facet_depths(mesh.topology.cell_name())

    def newton(cells: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
        """The step towards a zero, with the wind and its gradient."""
        points = Points(mesh, cells, np.vstack([at, at + _STEP * np.eye(len(at))]))
        b = sampler(points)
        db, dx = ((y[:, 1:] - y[:, :1]).transpose(0, 2, 1) / _STEP for y in (b, points.x))
        step = -(np.linalg.pinv(db, 1e-6) @ b[:, 0, :, None])[..., 0]
        return step, b[:, 0], db @ np.linalg.inv(dx)

    steps, _, gradients = newton(cells, middle)
    depths = ((middle + steps) @ slopes.T + offsets).min(axis=1)
    near = np.flatnonzero((depths > -0.5) & gradients.any(axis=(1, 2)))
    found = []
    for cell in cells[near[np.argsort(-depths[near])][:_CANDIDATES], None]:
        at = middle
        for _ in range(_NEWTON_STEPS):
            (step,), (b,), (gradient,) = newton(cell, at)
            if ((at + step) @ slopes.T + offsets).min() < -0.5 or not np.isfinite(step).all():
                break
            at = at + step
        here, growth = Points(mesh, cell, at[None]), np.linalg.eigvals(gradient)
        if (
            (at @ slopes.T + offsets).min() > -1e-8
            and np.abs(b).max() < 1e-10 * speed
            and np.abs(growth).max() > 1e-2 * np.abs(gradient).max()
            and growth.real.min() > -1e-5 * np.abs(growth).max()
            and abs(Sampler(reaction)(here).item()) <= 1e-14 * strongest
        ):
            found.append(here.x[0, 0].round(12) + 0.0)
    places = sorted(tuple(x) for share in mesh.comm.allgather(found) for x in share)
    return next((position(np.array(x)) for x in places if _is_inside(p, np.array(x))), None)


def _is_inside(p: Problem, x: np.ndarray) -> bool:
    """Whether the point is clear of the plane of the nearest exterior facet."""
    nearest = [(np.inf, np.inf)]
    for rule in on_facets(p.mesh, 2, p.terms.domain.exterior):
        gaps = rule.x - x
        distances, depths = np.linalg.norm(gaps, axis=-1), np.abs((gaps * rule.normal).sum(-1))
        nearest += zip(distances.ravel().tolist(), depths.ravel().tolist(), strict=True)
    distance, depth = min(p.mesh.comm.allgather(min(nearest)))
    return bool(depth > 1e-8 * p.terms.domain.h and depth >= 0.3 * distance)
