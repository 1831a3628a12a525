"""Which of a user's equations belongs to which field, read off the flux.

With G the derivative of the flux by the gradient, G∇u : ∇u is an energy only if each equation
stands in the row of the field that it diffuses, and has the sign of −Δ. Where the listed order is
clearly not meant, the equations are sorted. Cahn–Hilliard's or the wave equation's order is meant,
so they stay, and only the norms and the safe penalty take the rows of G in the other order.
They also stay for a method that is written for this one steady equation, and so knows its order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Expr, Shape
from dgstudy.problems.expressions import replaced
from dgstudy.problems.interface import Fields
from dgstudy.problems.operators import by_gradient
from dgstudy.problems.symbols import SymbolicProblem
from dgstudy.quadrature.sampling import Sampler, in_cells

# For each component of u, the row of the equations that it takes, and that row's sign.
type SignedRows = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Pairing:
    order: SignedRows = ()  # sorts the listed equations, if they need it
    coercive: SignedRows = ()  # then makes G positive, if it needs that
    positive: bool = True  # G is so in the end
    has_norm: bool = True
    kept: bool = False  # they would be sorted, but the method is written for the listed order

    def remarks(self, own_energy: bool) -> list[str]:
        texts = {
            "the equations are not listed in the order of their fields, so each takes the source, "
            "boundary data and time derivative of the field that it diffuses": bool(self.order),
            "this method is written for the equations as they are listed, so each takes the source "
            "and boundary data of the field in its place, not of the one it diffuses": self.kept,
            "there is no energy norm, as the flux defines none; Model(..., energy=...) gives one": (
                not (self.has_norm or own_energy)
            ),
            "the flux is not positive in the gradient, so no penalty is known to be safe, and an "
            "automatic one is that of the Laplacian": not self.positive,
        }
        return list(filter(texts.get, texts))


def rearranged(stack: Expr, rows: SignedRows) -> Expr:
    """Of equations, residuals or fluxes, which have a row for each component of u."""
    if not rows:
        return stack
    if len(rows) == 1:
        return rows[0][1] * stack
    rest = (slice(None),) * (len(stack.ufl_shape) - 1)
    return ufl.as_tensor([sign * stack[row, *rest] for row, sign in rows])


def by_shape(parts: Sequence[Expr], shapes: Sequence[Shape]) -> list[Expr]:
    """In the order of these shapes, if they have them. Those of one shape keep their order."""
    left = list(parts)
    own = [getattr(part, "ufl_shape", None) for part in left]
    if any(own.count(shape) != shapes.count(shape) for shape in shapes):
        return left
    queues = {s: iter([p for p, o in zip(left, own, strict=True) if o == s]) for s in shapes}
    return [next(queues[shape]) for shape in shapes]


def probe(problem: SymbolicProblem) -> Fields:
    """Fields that vary, at which the equation has a value."""
    size = int(np.prod(problem.shape))
    values = [0.5 + ufl.sin(i + sum(problem.x, 0.0)) / 4 for i in range(size)]
    return problem.exact or problem.named(ufl.as_vector(values) if problem.shape else values[0])


def paired(problem: SymbolicProblem, strong: Expr, flux: Expr | None) -> Pairing:
    """Of the listed equations, at the current parameters. Collective."""
    model, primal = problem.model, problem.equation.primal
    if flux is None or (model.operator and model.operator.energy):
        return Pairing()
    count, dim = math.prod(problem.shape), problem.dimension
    flux = problem.at(flux, problem.named(problem.state))
    G = _sampled(problem, by_gradient(problem.mesh, problem.state, flux))
    G = G.reshape(-1, count, dim, count * dim)
    if _is_positive(problem, G):
        return Pairing()
    from scipy.optimize import linear_sum_assignment  # which is slow to import

    shapes = [problem.shapes[name] for name in primal]
    blocks = np.split(np.arange(count), np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    alike = np.array([[a == b for b in shapes] for a in shapes])

    def by_field(matrices: np.ndarray) -> np.ndarray:
        """The traces of the square blocks, by equation and field."""
        total = problem.mesh.comm.allreduce(matrices.sum(axis=0))
        traces = np.array([[np.trace(total[np.ix_(i, j)]) for j in blocks] for i in blocks])
        return traces * alike

    diffusion = by_field(np.einsum("piaja->pij", G.reshape(-1, count, dim, count, dim)))
    # The largest product on the diagonal, which no scaling of equations or fields changes.
    gains = np.log(np.abs(diffusion) + 1e-300) + 1e-6 * np.eye(len(blocks))
    fields, equations = linear_sum_assignment(np.where(alike, gains, -np.inf).T, maximize=True)
    diagonal = diffusion[equations, fields]
    signs = np.where(diagonal < 0, -1, 1)
    rows = tuple(
        (int(row), int(sign))
        for equation, sign in zip(equations, signs, strict=True)
        for row in blocks[equation]
    )
    taken, factors = np.transpose(rows)
    positive = _is_positive(problem, G[:, taken] * factors[:, None, None])
    found, moved = Pairing(positive=positive, has_norm=positive), equations != fields

    # As listed, diffusion would run backwards in time, and in the other order it does not.
    clear = _grows(diffusion) and not _grows(diffusion[equations]) and bool((signs > 0).all())
    clear = clear and not (model.volume or model.natural or model.operator) and _all_evolve(problem)
    if clear and not problem.in_time:
        # An equation such as −Δu − w = 0 may stand in the place of w because it defines w.
        slopes = ufl.diff(expand_derivatives(strong), problem.state)
        holds = by_field(np.abs(_sampled(problem, slopes)).reshape(-1, count, count)) > 0
        clear = not (holds[equations, equations] & ~holds[equations, fields]).any()
    if clear and not problem.terms.table.as_listed:
        return replace(found, order=rows)
    # The wave equation's energy is not in the gradients alone.
    hyperbolic = problem.in_time and (moved & (diagonal == 0)).any()
    return replace(found, coercive=rows, has_norm=positive and not hyperbolic, kept=clear)


def _sampled(problem: SymbolicProblem, expression: Expr) -> np.ndarray:
    """A row of components for each point, and zero where it is undefined."""
    time = Scalar(problem.mesh, 0.37 * (problem.terms.number("final_time") or 0))
    expression = problem.at(expand_derivatives(expression), probe(problem))
    values = Sampler(replaced(expression, {problem.t: time})).distinct(in_cells(problem.mesh, 1))
    return np.nan_to_num(values, posinf=0, neginf=0)


def _is_positive(problem: SymbolicProblem, G: np.ndarray) -> bool:
    """Whether GX : X > 0 wherever GX is not zero, at all points."""
    G = G.reshape(len(G), G.shape[-1], G.shape[-1])
    scale = np.sqrt(np.abs(np.einsum("pii->pi", G)))
    scale[scale == 0] = 1
    G = G / scale[:, :, None] / scale[:, None, :]
    G /= np.abs(G).max(axis=(1, 2), keepdims=True) + 1e-300
    transposed = G.transpose(0, 2, 1)
    least = np.linalg.eigvalsh(G + transposed - 1e-8 * transposed @ G).min(initial=0)
    return all(problem.mesh.comm.allgather(least > -1e-12))


def _grows(diffusion: np.ndarray) -> bool:
    values = np.linalg.eigvals(diffusion)
    return bool((values.real < -1e-6 * np.abs(values)).any())


def _all_evolve(problem: SymbolicProblem) -> bool:
    """Where a capacity vanishes, or the equation has `Dt`, the listed order is meant."""
    if problem.own_time_orders:
        return False
    comm = problem.mesh.comm
    return all(any(comm.allgather(_sampled(problem, c).any())) for c in problem.capacities.values())
