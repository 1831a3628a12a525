"""What is known of a nonlinear problem's solution before it is solved. All collective."""

import numpy as np
import ufl

from dgstudy.problems import checks
from dgstudy.problems.interface import Fields
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Sampler, extremes, in_cells, on_facets

_SMALL = 1e-3  # in place of zero, where many a coefficient vanishes or has no value


def midrange(problem: Problem) -> np.ndarray:
    """By component, the middle of the range of the boundary values and the initial value."""
    data = [(g, on) for f, g in problem.strong_data() for on in on_facets(problem.mesh, 2, f)]
    data += [(problem.initial, in_cells(problem.mesh, 2))] * problem.has_initial
    if not data:
        return np.zeros(len(problem.typical))
    values = np.concatenate([Sampler(datum).distinct(points) for datum, points in data])
    ranges = np.array([extremes(column, problem.mesh.comm) for column in values.T])
    middle = np.nan_to_num(ranges.mean(axis=1), posinf=0, neginf=0)
    return np.where(np.abs(middle) > 1e-10 * np.abs(ranges).max(axis=1), middle, 0)


def choose_typical(problem: Problem) -> str:
    """Set the value at which formulas in the solution are examined. It returns that in words."""
    if problem.exact or not problem.terms.table.variables:
        return ""
    for scalar, value in zip(problem.typical, midrange(problem), strict=True):
        scalar.value = value or _SMALL
    names = problem.equation.variables(problem.dimension)
    values = ", ".join(f"{n} = {float(v):.3g}" for n, v in zip(names, problem.typical, strict=True))
    return f" (at {values}; give problem.initial if the solution is far from that)"


def starts(problem: Problem) -> list[Fields]:
    """The initial guesses for Newton's method. Each serves if it cannot leave the earlier ones.

    The Jacobian of u² vanishes at zero, and that of the p-Laplacian at every constant.
    """
    if problem.has_initial or problem.exact:
        return [(problem.exact or {}) | problem.named(problem.initial)]
    middle = [value * problem.terms.one for value in midrange(problem).tolist()]
    fields = problem.named(ufl.as_vector(middle) if problem.shape else middle[0])
    first = {name: 0 * value if value.ufl_shape else value for name, value in fields.items()}
    scalars = {name: value + 1 for name, value in fields.items() if not value.ufl_shape}
    bounds = problem.terms.domain.bounds
    ramp = ufl.dot(
        problem.x - ufl.as_vector(bounds[0].tolist()),
        ufl.as_vector((1 / np.ptp(bounds, axis=0)).tolist()),
    )
    sloping = {
        name: value + (ufl.as_vector([ramp] * len(value)) if value.ufl_shape else ramp)
        for name, value in first.items()
    }
    return [first, *[first | scalars] * bool(scalars), sloping]


def remarks(problem: Problem) -> list[str]:
    """A remark for each source in u to which a term was added so that the exact solution fits."""
    found = []
    for name, rest in problem.remainders.items():
        scale = sum(
            checks.magnitude(problem, problem.typically(e))
            for e in (problem.named(problem.source)[name], problem.symbols[name])
        )
        if (gap := checks.magnitude(problem, rest)) > checks.AGREEMENT * scale:
            found.append(
                f"a term of up to {gap:.2g} was added to "
                f"problem.{problem.equation.key('source', name)}, so that problem.exact solves it"
            )
    return found
