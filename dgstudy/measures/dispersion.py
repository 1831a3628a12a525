"""The frequency and the damping of one plane wave under the discretisation in space. Collective."""

import math
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
import ufl

from dgstudy.discrete.solving.initial import initial_state
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Sampler, extremes, in_cells
from dgstudy.solvers.matrix import Matrix
from dgstudy.solvers.problem import DiscreteProblem

COLUMNS = ("frequency", "damping", "phase_speed", "kh")
_KRYLOV = 80
_CONVERGED = 1e-8  # the residual of the mode, for the shifted and inverted operator


def dispersion(
    system: System, problem: DiscreteProblem, periods: Sequence[int]
) -> dict[str, float]:
    """For the mode that is most like exp(i k·x) times the eigenvector of the fastest wave."""
    d, p = system.d, system.d.problem
    domain, comm = p.terms.domain, p.mesh.comm
    lengths = np.diff(domain.bounds, axis=0)[0, : p.dimension]
    k = 2 * math.pi * np.array(periods) / lengths
    problem.set_time(0.0)
    exact, direction = _fastest_wave(p, k)
    v = p.u(d.layout.fields(ufl.TestFunction(d.space)))
    along = ufl.dot(ufl.as_vector(direction.tolist()), v) if p.shape else v
    wave = _load(system, along, k)
    x = initial_state(system, problem, 1e-3, consistent=not problem.linear)[0]
    problem.set_time(0.0)
    mass = problem.masses[0]
    assert mass
    with closing(problem.jacobian(x)) as jacobian:
        shares = comm.gather((_rows(jacobian), _rows(mass.matrix(x)), wave))
    found = _physical_mode(shares, exact, np.linalg.norm(k)) if shares else None
    if (rate := comm.bcast(found)) is None:
        raise CaseError("no single mode of this mesh is like the wave. Take a finer mesh")
    frequency = -rate.imag * (-1 if exact < 0 else 1)
    size = (lengths.prod() / domain.cells) ** (1 / p.dimension)
    columns = {"frequency": frequency, "damping": -rate.real}
    columns |= {"phase_speed": frequency / abs(exact)} if exact else {}
    return columns | {"kh": float(np.linalg.norm(k) * size)}


def _load(system: System, along: Any, k: np.ndarray) -> np.ndarray:
    """The integrals of exp(i k·x) against the basis."""
    d, p = system.d, system.d.problem
    phase = ufl.dot(ufl.as_vector(k.tolist()), p.x)
    forms = (d.complete(f(phase) * along * d.setting.dx) for f in (ufl.cos, ufl.sin))
    real, imaginary = (d.vector(form).copy() for form in forms)
    return real + 1j * imaginary


def _fastest_wave(p: Problem, k: np.ndarray) -> tuple[float, np.ndarray]:
    """The equation's own frequency and eigenvector."""
    vector, law = ufl.as_vector(k.tolist()), p.model.law
    symbol = law.jacobian(p.initial, vector) if law else ufl.dot(p.model.wind, vector)
    values = Sampler(ufl.replace(symbol, {p.state: p.initial}))(in_cells(p.mesh, 3))
    low, high = np.transpose([extremes(own, p.mesh.comm) for own in values.T])
    if not (high - low).max() <= 1e-10 * np.abs(high).max() < math.inf:
        raise CaseError(
            "a plane wave needs speeds that are the same everywhere. Take constant coefficients, "
            "and for a nonlinear law a constant problem.initial"
        )
    count = math.isqrt(len(high))
    speeds, vectors = np.linalg.eig(high.reshape(count, count))
    fastest = speeds.real.argmax()
    return float(speeds[fastest].real), p.mesh.comm.bcast(vectors[:, fastest].real)


def _rows(matrix: Matrix) -> Any:
    from scipy.sparse import csr_array

    starts, columns, values = matrix.mat.getValuesCSR()
    return csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.mat.getSize()[1]))


def _physical_mode(shares: Sequence[Any], exact: float, k: np.floating) -> complex | None:
    """The λ of M ẋ + J x = 0, by Arnoldi's method with a shift beside the exact one.

    It starts from the wave, and so on a uniform mesh it sees only modes of that wave number.
    """
    from scipy.sparse import vstack
    from scipy.sparse.linalg import splu

    J, M = (vstack([share[i] for share in shares]).tocsc() for i in range(2))
    wave = np.concatenate([share[2] for share in shares])
    shift = -1j * exact + 0.3 * (abs(exact) or k)
    solve = splu(J + shift * M, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
    basis, H = (
        np.zeros((_KRYLOV + 1, len(wave)), complex),
        np.zeros((_KRYLOV + 1, _KRYLOV), complex),
    )
    basis[0] = (start := solve(wave)) / np.linalg.norm(start)
    for j in range(_KRYLOV):
        w = solve(M @ basis[j])
        for _ in range(2):  # once leaves the basis far from orthogonal
            H[: j + 1, j] += (parts := basis[: j + 1].conj() @ w)
            w = w - parts @ basis[: j + 1]
        H[j + 1, j] = np.linalg.norm(w)
        if abs(H[j + 1, j]) < 1e-13 * np.abs(H).max():
            break
        basis[j + 1] = w / H[j + 1, j]
    values, vectors = np.linalg.eig(H[: j + 1, : j + 1])
    modes = basis[: j + 1].T @ vectors
    likeness = np.abs(wave.conj() @ modes) / np.sqrt(np.abs((modes.conj() * (M @ modes)).sum(0)))
    best = likeness.argmax()
    if abs(H[j + 1, j] * vectors[-1, best]) > _CONVERGED * abs(values[best]):
        return None
    return complex(shift - 1 / values[best])
