"""How well the mesh could represent the exact solution, whatever the method does.

This tells a mesh that is too coarse, or a singular solution, from a method that loses order.
"""

import math
from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dgstudy.fenicsx.mesh import cell_nodes
from dgstudy.problems import checks
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import CHUNK, Points, Sampler, cells_of, extremes, in_cells

_MOST_POINTS = 2_000_000  # past this the cost shows, and a mesh is seldom too coarse
_AROUND_A_VERTEX = 8  # cells


@dataclass(frozen=True)
class Resolution:
    best: float  # the L2 error of the cell-wise projection, relative to the solution's variation
    localised: bool  # that error sits in few cells
    missed: bool  # the solution changes between the outermost quadrature points and the vertices


def resolution(problem: Problem, degree: int) -> Resolution | None:
    """How well polynomials of this degree can approximate the exact solution. Collective."""
    mesh, comm = problem.mesh, problem.mesh.comm
    points = replace(in_cells(mesh, 2 * degree + 4), affine=problem.terms.one_jacobian)
    cells = problem.terms.domain.pieces
    if problem.exact is None or cells * len(points.reference) > _MOST_POINTS:
        return None
    if problem.impulse:  # no mesh resolves that singularity, and the guaranteed rates know so
        return None
    sampler = Sampler(problem.u(problem.exact))
    corners = Points(mesh, points.cells, basix.geometry(mesh.basix_cell()))
    inside, at_corners = (
        basix.tabulate_polynomials(
            basix.PolynomialType.legendre, mesh.basix_cell(), degree, p.reference
        )
        for p in (points, corners)
    )
    # By cell: its volume, two squared norms, and the largest gaps inside and at the corners.
    volumes, by_cell, spread, gap, corner_gap = np.empty((5, len(points.cells)))
    means, lows, highs = np.empty((3, len(points.cells), math.prod(sampler.shape)))
    size = max(1, CHUNK // len(points.reference))
    for i, (part, its_corners) in enumerate(
        zip(points.parts(size), corners.parts(size), strict=True)
    ):
        rows, values, weights = slice(i * size, (i + 1) * size), sampler(part), part.weights
        coefficients = (inside * points.reference_weights) @ values
        gaps = values - inside.T @ coefficients
        corner_gaps = sampler(its_corners) - at_corners.T @ coefficients
        volumes[rows] = weights.sum(axis=1)
        means[rows] = (weights[:, None] @ values)[:, 0] / volumes[rows, None]
        for squares, field in (by_cell, gaps), (spread, values - means[rows, None]):
            squares[rows] = np.einsum("cp,cpk,cpk->c", weights, field, field)
        gap[rows] = np.abs(gaps).max(axis=(1, 2))
        corner_gap[rows] = np.abs(np.nan_to_num(corner_gaps, posinf=0, neginf=0)).max(axis=(1, 2))
        lows[rows], highs[rows] = values.min(axis=1), values.max(axis=1)

    mean = comm.allreduce(volumes @ means) / comm.allreduce(volumes.sum())
    about = (spread.sum() + volumes @ ((means - level) ** 2).sum(axis=1) for level in (mean, 0))
    error, peaks, variation, square = comm.allreduce(
        np.array([by_cell.sum(), by_cell @ by_cell, *about])
    )
    seen, unseen, extent = (
        extremes(a, comm)[1] for a in (gap, corner_gap, np.maximum(highs - mean, mean - lows))
    )
    missed = unseen > max(8 * seen, 0.2 * extent, 1e-10 * np.abs(mean).max())
    best = np.sqrt(error / variation) if variation > 1e-24 * square else 0.0
    return Resolution(float(best), bool(missed or error**2 <= 0.26 * cells * peaks), bool(missed))


def rough_data(problem: Problem, degree: int) -> list[str]:
    """The keys whose integral over a few cells depends on the quadrature rule. Collective."""
    mesh, terms = problem.mesh, problem.terms
    data, found = terms.table.data, []
    rules = [in_cells(mesh, 2 * degree + extra) for extra in (4, 7)]
    if terms.domain.pieces * len(rules[0].reference) > _MOST_POINTS:
        return []
    origins = {key: data[key] for key in problem.equation.coefficients if key in data}
    loads = {"source": data.get("source", data.get("exact")), "exact": data.get("exact")}
    for key, origin in (origins | loads).items():
        if not terms.may_be_rough(origin) or (key == "exact" and not terms.kinked(origin)):
            continue
        sampler = Sampler(
            problem.typically(problem.source if key == "source" else terms.expression(data[key]))
        )
        low, high = (sampler(rule) * rule.weights[..., None] for rule in rules)
        gaps = np.abs(low.sum(axis=1) - high.sum(axis=1)).sum(axis=1)
        rough = gaps > 1e-5 * np.abs(high).sum(axis=(1, 2))
        count, gap = mesh.comm.allreduce(np.array([rough.sum(), gaps[rough].sum()]))
        # The source derived from a harmonic function is nothing but round-off.
        least = 1e-11 * checks.magnitude(problem, problem.u(problem.exact)) if problem.exact else 0
        # A kink crosses a row of cells. So few lie around a vertex, to which the mesh is fitted.
        few = _AROUND_A_VERTEX if key == "exact" and mesh.topology.dim > 1 else 0
        if few < count <= terms.domain.pieces / 4 and gap > least:
            found.append(key)
    return found[:-1] if found[1:] and found[-1] == "exact" else found


def least_stretch(mesh: Mesh) -> float:
    """The aspect ratio of the roundest cell, roughly. Collective."""
    cells = cells_of(mesh)
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells[:: len(cells) // 500 + 1]]]
    centred = (nodes - nodes.mean(axis=1, keepdims=True))[..., : mesh.geometry.dim]
    axes = np.linalg.svd(centred, compute_uv=False)
    return extremes(axes[:, 0] / axes[:, mesh.topology.dim - 1], mesh.comm)[0]
