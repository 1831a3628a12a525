"""Where a residual is not zero: on parts of the boundary, on interior facets or in the cells."""

import math
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.diagnosis.audits.boxes import AuditBoxes
from dgstudy.diagnosis.audits.systems import BoxSystem
from dgstudy.diagnosis.terms.fitting import Repair
from dgstudy.discrete.spaces.interpolation import cell_unknowns, interpolated, part_of
from dgstudy.quadrature.sampling import Sampler, cell_facets, cells_by_side, on_side

_ZERO = 1e-5  # relative to the largest entry
_BESIDE_QUADRATURE = 1e-3  # likewise, for a solution that is no polynomial
_FEW = 0.25  # of the unknowns


def place_of(
    boxes: AuditBoxes, discrete: BoxSystem, residual: np.ndarray, repair: Repair | None = None
) -> str:
    """In words, such as "on the Dirichlet part xmin". A term that is known to be wrong decides."""
    near = _near_sides(discrete)
    wrong = np.zeros(len(residual), bool)
    for rows in (discrete.free, ~discrete.free):  # which have other units
        wrong |= rows & (np.abs(residual) > _ZERO * np.abs(residual * rows).max())
    inside = ~near.any(axis=0)
    if (wrong & inside).any():
        return _inside(discrete, residual, wrong & inside, repair)
    alone = near & (near.sum(axis=0) == 1)
    sides = np.flatnonzero((alone & wrong).any(axis=1))
    by_kind: dict[str, dict[str, None]] = {}
    for kind, name in map(boxes.place, sides.tolist()):
        by_kind.setdefault(kind, {})[name] = None
    titles = {kind: kind.title() for kind in ("dirichlet", "neumann", "robin")}
    parts = [
        f"the {titles.get(kind, kind)} part{'s' * (len(names) > 1)} {', '.join(names)}"
        for kind, names in by_kind.items()
    ]
    return f"on {' and '.join(parts) or 'the boundary'}"


def named_place(discrete: BoxSystem, residual: np.ndarray, repair: Repair | None) -> str:
    """In the names of the mesh: its smallest part whose cells hold all that is wrong."""
    domain, space = discrete.problem.terms.domain, discrete.d.space
    facets = cell_facets(domain.mesh)
    parts = {f"on the boundary part {name}": own for name, own in domain.boundaries.items()}
    parts["on the boundary"] = domain.exterior
    for (first, one), (second, other) in combinations(domain.regions.items(), 2):
        if not len(np.intersect1d(one, other)):
            shared = np.intersect1d(facets[one], facets[other])
            parts[f"on the interface between {first} and {second}"] = shared
    cells = {name: np.flatnonzero(np.isin(facets, own).any(axis=1)) for name, own in parts.items()}
    cells |= {
        f"in the region {name}": own
        for name, own in domain.regions.items()
        if len(own) < len(facets)
    }
    wrong = np.abs(residual) > _BESIDE_QUADRATURE * np.abs(residual).max()
    unknowns = np.hstack([cell_unknowns(part_of(space, i)) for i in range(len(discrete.parts))])
    for name in sorted(cells, key=lambda name: len(cells[name])):
        if np.isin(np.flatnonzero(wrong), unknowns[cells[name]]).all():
            return name
    if wrong.mean() < _FEW and discrete.problem.has_interface:
        return "where the coefficients jump"
    return _inside(discrete, residual, wrong, repair)


def continuous_bump(discrete: BoxSystem, margin: float = 0.0) -> np.ndarray:
    """A continuous bump in each field, piecewise linear, which is zero this near the boundary."""
    problem, layout = discrete.problem, discrete.d.layout
    bump = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    profile = (ufl.max_value((xi - margin) * (1 - margin - xi), 0) * (1 + xi) for xi in problem.xi)
    interpolated(bump, {0: math.prod(profile, start=ufl.as_ufl(1))})
    values = {}
    for unknown, parts in layout.parts():
        shape = layout.shape(unknown)
        weights = 1 + np.arange(math.prod(shape)).reshape(shape) / 3
        values[parts[0]] = bump * ufl.as_tensor(weights.tolist()) if shape else bump
    return interpolated(fem.Function(discrete.d.space), values)


def _inside(
    discrete: BoxSystem, residual: np.ndarray, wrong: np.ndarray, repair: Repair | None
) -> str:
    """A continuous test function does not see the terms on interior facets."""
    layout, test = discrete.d.layout, continuous_bump(discrete, 0.3)
    fields = [u.names[0] for u in layout.unknowns if (discrete.mask(u.names) & wrong).any()]
    tested = f", in the equation of {' and '.join(fields)}" * (len(layout.unknowns) > 1)
    if repair:
        return repair.place + tested
    if any(layout.find(name)[0].elements[0].embedded_subdegree < 1 for name in fields):
        return f"in the cells or on interior facets{tested}"
    products = residual * test * discrete.mask(fields)
    in_cells = abs(products.sum()) > _ZERO * np.abs(products).sum()
    return ("in the cells" if in_cells else "on the interior facets") + tested


def _near_sides(discrete: BoxSystem) -> np.ndarray:
    """For each side of the box, the unknowns of the cells that have a facet on it."""
    problem, space = discrete.problem, discrete.d.space
    near = np.zeros((2 * problem.dimension, discrete.d.owned), bool)
    unknowns = [cell_unknowns(part_of(space, part)) for part in range(len(discrete.parts))]
    for local, cells in enumerate(cells_by_side(problem.mesh, problem.terms.domain.exterior)):
        normals = Sampler(problem.n)(on_side(problem.mesh, 1, cells, local))[:, 0]
        axes = np.abs(normals).argmax(axis=1)
        for cell, side in zip(cells, 2 * axes + (normals.sum(axis=1) > 0), strict=True):
            for own in unknowns:
                near[side, own[cell]] = True
    return near
