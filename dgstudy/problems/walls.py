"""What periodic sides and slip walls ask of the data, and the motions that they leave free."""

from collections.abc import Sequence

import numpy as np
import ufl

from dgstudy.errors import DataError
from dgstudy.fenicsx.mesh import coordinate_map
from dgstudy.fenicsx.types import Expr
from dgstudy.problems.expressions import combination
from dgstudy.problems.point_sources import located
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.interior_facets import pairs
from dgstudy.quadrature.sampling import Points, Sampler, extremes, in_cells, on_facets

_BEND = np.cos(np.radians(35))  # walls that meet at a smaller angle may stand for a curve


def require_periodic(problem: Problem) -> None:
    """Refuse an exact solution whose fields or flux differ between periodic sides. Collective."""
    domain, exact, mesh = problem.terms.domain, problem.exact, problem.mesh
    if not (exact and domain.shifts):
        return
    checked = [(f"problem.{problem.equation.key('exact', n)}", f, f) for n, f in exact.items()]
    # In 1D, a point source on the seam makes the flux jump there.
    loaded = problem.dimension == 1 and any(len(s.points) > 1 for s in located(problem))
    if (flux := problem.flux(exact)) is not None and not loaded:
        checked.append(("the flux of problem.exact", ufl.dot(flux, problem.n("+")), flux))
    elif problem.equation.order == 2:
        slope = ufl.grad(problem.u(exact))
        checked.append(("the gradient of problem.exact", slope, slope))
    places = []
    for front, back in pairs(mesh, domain.seams):
        # Two points of each facet, at no place that a formula is likely to single out.
        weights = np.random.default_rng(0).dirichlet(np.ones(len(front.corners)), 2)
        behind = Points(mesh, back.cells, weights @ back.corners, None, back.side)
        places.append(Points(mesh, front.cells, weights @ front.corners, None, front.side, behind))
    for name, value, whole in checked:
        jump = whole("+") - whole("-")
        sampler = Sampler(jump if value is whole else ufl.dot(jump, problem.n("+")))
        gaps = np.concatenate([np.zeros(1), *(np.abs(sampler(p)).ravel() for p in places)])
        size = extremes(np.abs(Sampler(whole)(in_cells(mesh, 4))), mesh.comm)[1]
        if (gap := extremes(gaps, mesh.comm)[1]) > 1e-6 * size:
            raise DataError(
                f"{name} is not periodic: it differs by {gap:.2g} between sides that "
                "mesh.periodic joins. Choose one that is, or leave those sides a boundary"
            )


def admissible(problem: Problem, motions: Sequence[Expr]) -> list[Expr]:
    """The combinations of affine motions that are periodic and follow each slip wall."""
    mesh, domain = problem.mesh, problem.terms.domain
    if not motions or not (domain.shifts or problem.slip):
        return list(motions)
    # Orthonormal over the domain, so that what is left of each is a relative error.
    inside = [Sampler(motion)(in_cells(mesh, 2)).ravel() for motion in motions]
    gram = _mean_products(problem, inside)
    basis = np.linalg.inv(np.linalg.cholesky(gram))
    misfit = np.zeros_like(basis)
    for shift in domain.shifts:
        changes = (
            ufl.dot(problem.terms.gradient(motion), ufl.as_vector(shift)) for motion in motions
        )
        misfit += _mean_products(problem, [Sampler(c)(in_cells(mesh, 1)).ravel() for c in changes])
    for wall in problem.slip:
        rules = on_facets(mesh, 2, wall.part.facets)
        normals = [Sampler(ufl.dot(motion, problem.n)) for motion in motions]
        samples = [np.concatenate([normal(rule).ravel() for rule in rules]) for normal in normals]
        misfit += _mean_products(problem, samples)
    # Curved cells follow a circle closely, but not to round-off.
    order, fineness = coordinate_map(mesh).degree, domain.h / np.ptp(domain.bounds, axis=0).max()
    allowed = np.clip(fineness**order / 10 if order > 1 else 0, 1e-7, 0.03)
    values, vectors = mesh.comm.bcast(tuple(np.linalg.eigh(basis @ misfit @ basis.T)))
    free = (vectors.T @ basis)[values < allowed**2]
    return [
        combination(weights, motions)
        for weights in _plainest(free, np.sqrt(np.diag(gram)), problem.dimension)
    ]


def _plainest(combinations: np.ndarray, sizes: np.ndarray, translations: int) -> np.ndarray:
    """A basis of the rows' span that is made of unit translations and of rotations by a unit
    angle, on which the work of a load is its force and its moment."""
    rest, pivots = combinations * sizes, []
    for _ in combinations:
        # Rounded, so that round-off does not choose between equals.
        lengths = np.linalg.norm(rest, axis=0)
        pivots.append(pivot := int((lengths / lengths.max()).round(6).argmax()))
        rest = rest - np.outer(rest[:, pivot], rest[:, pivot] @ rest) / lengths[pivot] ** 2
    pivots.sort()
    rows = np.linalg.solve(combinations[:, pivots], combinations)
    for row, pivot in zip(rows, pivots, strict=True):
        row /= np.linalg.norm(row[:translations]) if pivot < translations else 1
    return rows


def kinks(problem: Problem) -> list[str]:
    """A warning if straight slip walls meet at a slight angle. Collective."""
    mesh = problem.mesh
    if not problem.slip or coordinate_map(mesh).degree > 1:
        return []
    rules = [rule for wall in problem.slip for rule in on_facets(mesh, 1, wall.part.facets)]
    local = np.concatenate([rule.normal.reshape(-1, problem.dimension) for rule in rules])
    normals = np.unique(np.concatenate(mesh.comm.allgather(local)).round(5), axis=0)[:2000]
    cosines = normals @ normals.T
    if not ((cosines > _BEND) & (cosines < 1 - 3e-5)).any():
        return []
    return [
        "the slip wall is a polygon, and each of its kinks holds the solution back. If it stands "
        "for a curve, use curved cells, as finer straight ones tend to no slip (Babuška's paradox)"
    ]


def _mean_products(problem: Problem, samples: Sequence[np.ndarray]) -> np.ndarray:
    rows, comm = np.array(samples), problem.mesh.comm
    return comm.allreduce(rows @ rows.T) / comm.allreduce(rows.shape[1])
