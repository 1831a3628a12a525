"""Whether a method has spurious eigenvalues, as nodal elements have for Maxwell's equations.

An operator such as curl curl has an infinite kernel. A sound space keeps its share of that kernel
at zero, and its lowest other modes are smooth. In any other space the kernel's modes spread over
the spectrum: their eigenvalues sink as h falls, or they oscillate from cell to cell.
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import ufl

from dgstudy.diagnosis.audits.stability import is_coercive
from dgstudy.diagnosis.audits.systems import AuditedMethod, AuditOutcome, BoxSystem
from dgstudy.errors import CaseError
from dgstudy.finding import Cause
from dgstudy.problems import checks

_SCALE = 1e-4  # of the box, on which the terms of lower order move no eigenvalue off the kernel
_KERNEL = 1e-5  # against the size of the operator on a smooth function
_SINKING = 1.0  # the rate of the least eigenvalue: 0 if it converges, and 2 or more if spurious
_MOST_DENSE = 1400  # unknowns
_SMOOTH_MODES = 6  # below the last of which no mode may be rough
_ROUGH = 0.3  # a mode's share in the polynomials of low degree: near 1, or near 0 if spurious
_CURE = "Take a space that holds the operator's kernel, as N1curl holds the gradients"


def spectrum(method: AuditedMethod) -> AuditOutcome | None:
    """None if the operator has no such kernel, so that stability rules spurious modes out."""
    box, _ = method.boxes.resolved()
    problem = method.boxes.problem(box)
    if not problem.shape or problem.nonlinear or problem.first_order or is_coercive(problem):
        return None
    dim = problem.dimension
    each = next(method.series(box)).d.dofs / method.boxes.sizes[0] ** dim
    fitting = [n for n in (2, 3, 4, 6, 8) if each * n**dim <= _MOST_DENSE]
    if len(sizes := [n for n in fitting if n >= method.boxes.fewest][-2:]) < 2:
        raise CaseError("the space has too many unknowns in each cell")
    boxes = (replace(box, n=n, scale=box.scale * _SCALE) for n in sizes)
    (before, _), (values, smooth) = (_modes(method.on(one)) for one in boxes)
    rate = math.log(before[0] / values[0], sizes[1] / sizes[0])
    resolved = np.flatnonzero(smooth > 1 - _ROUGH)[:_SMOOTH_MODES]
    if rate > _SINKING:
        sign = f"the least one beside the kernel falls like h^{rate:.1f}"
    elif (smooth[: resolved.max(initial=0)] < _ROUGH).any():
        sign = "some of the lowest modes oscillate from cell to cell"
    else:
        return AuditOutcome("passed", "the lowest eigenvalues are not spurious")
    note = f"the method has spurious eigenvalues: {sign}. {_CURE}"
    if method.boxes.style.counts:
        return AuditOutcome("failed", note, Cause.UNSTABLE)
    # On special meshes, such as Powell–Sabin splits, nodal elements do hold the gradients.
    return AuditOutcome("suspect", f"{note} (found on a box)", Cause.UNSTABLE)


def _modes(discrete: BoxSystem) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues beside the kernel by their size, and each mode's share that is smooth."""
    from scipy import linalg  # which would delay the audits that need none of it

    problem, free = discrete.problem, np.flatnonzero(discrete.free)
    strong, u = problem.strong_form(problem.primal), problem.u(problem.primal)
    shift = checks.magnitude(problem, strong) / checks.magnitude(problem, u)
    own = np.flatnonzero(discrete.primal[free])
    mass = discrete.mass[free[own]][:, free[own]].toarray()
    matrix = discrete.unshifted[free][:, free].toarray()
    matrix[np.ix_(own, own)] += shift * mass
    # In coordinates in which the mass matrix is the identity:
    root = linalg.cholesky(mass)
    inverse = root @ np.linalg.inv(matrix)[np.ix_(own, own)] @ root.T
    symmetric = np.allclose(inverse, inverse.T, atol=1e-8 * np.abs(inverse).max())
    inverses, modes = np.linalg.eigh(inverse) if symmetric else np.linalg.eig(inverse)
    values = np.abs(1 / np.where(inverses == 0, 1e-30 / shift, inverses) - shift)
    order = np.argsort(values)
    order = order[values[order] > _KERNEL * shift]
    basis = linalg.orth(root @ _polynomials(discrete)[free[own]], 1e-9)
    return values[order], np.linalg.norm(basis.T @ modes[:, order], axis=0) ** 2


def _polynomials(discrete: BoxSystem) -> np.ndarray:
    """As columns, the interpolants of those of low degree in each component."""
    problem, columns = discrete.problem, []
    degree, size = (5 if problem.dimension < 3 else 3), problem.shape[0]
    for powers in product(range(degree + 1), repeat=problem.dimension):
        if sum(powers) <= degree:
            factors = ((2 * xi - 1) ** k for xi, k in zip(problem.xi, powers, strict=True) if k)
            monomial = math.prod(factors, start=problem.terms.one)
            for i in range(size):
                field = monomial * ufl.unit_vector(i, size)
                columns.append(discrete.vector_of(problem.named(field)))
    return np.column_stack(columns)
