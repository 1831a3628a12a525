"""Whether a steady problem carries waves, and how far the discrete ones fall out of phase."""

import math

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dgstudy.finding import Cause, Finding
from dgstudy.problems.operators import by_gradient
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Sampler, extremes, in_cells


def wave_number(problem: Problem) -> float:
    """The largest k at which the equation is like −Δu − k²u, or 0. Collective.

    k² is the negative real part of an eigenvalue of the reaction over the mean diffusion.
    """
    flux = problem.flux(problem.symbols)
    if flux is None or problem.in_time or problem.nonlinear or problem.equation.multipliers:
        return 0.0
    count, dim, points = math.prod(problem.shape), problem.dimension, in_cells(problem.mesh, 1)
    reaction = expand_derivatives(ufl.diff(problem.rest, problem.state))
    if isinstance(reaction, ufl.classes.Zero):
        return 0.0
    G = Sampler(by_gradient(problem.mesh, problem.state, flux)).distinct(points)
    K = np.einsum("piaja->pij", G.reshape(-1, count, dim, count, dim)) / dim
    c = Sampler(reaction).distinct(points).reshape(-1, count, count)
    K, c = (np.nan_to_num(values, posinf=0, neginf=0) for values in (K, c))
    ratios = np.linalg.pinv(K) @ c if count > 1 else c / np.where(K == 0, np.inf, K)
    squares = -(np.linalg.eigvals(ratios).real if count > 1 else ratios)
    return math.sqrt(max(extremes(squares.ravel(), problem.mesh.comm)[1], 0))


def pollution(problem: Problem, degree: int) -> Finding | None:
    """If the domain holds a wave or more, the phase error adds up across it. Collective."""
    k, domain = wave_number(problem), problem.terms.domain
    waves = k * float(np.linalg.norm(np.ptp(domain.bounds, axis=0))) / math.tau
    if waves < 1:
        return None
    text = (
        f"the phase error of {waves:.2g} waves adds up (pollution; k = {k:.3g}, kh/p = "
        f"{k * domain.h / max(degree, 1):.2g}). A higher degree removes it sooner than a finer mesh"
    )
    return Finding(Cause.POLLUTION, text)
