"""Solving the steady cases that differ only in σ, ε and their like."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
from petsc4py import PETSc

from dgstudy.discrete.matrix_free.family import family_of
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError, DataError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.machine.memory import prefers_iteration
from dgstudy.solvers.iterative import krylov
from dgstudy.solvers.linear import Iterative, LinearSolver
from dgstudy.solvers.matrix import Solved
from dgstudy.solvers.options import message_of
from dgstudy.solvers.reduced_basis import Family, Pencil, fits
from dgstudy.solvers.settings import Solver

type Values = Mapping[str, float]

# The ratio of the largest σ to the least among cases that share a factorisation. Cases with one ε
# need about 30 vectors over the wide band; with several ε they need as many over the narrow one.
_BAND, _LINE_BAND = 12, 1000
_LINE = 10  # cases with one ε that are worth a factorisation of their own
_SMALLEST_FAMILY = 2000  # unknowns; below this a factorisation costs less than a few iterations


def is_regular(system: System) -> bool:
    """Whether theory rules out a singular matrix at the current σ and ε."""
    d = system.d
    if d.forms.unstable or d.nonlinear or not (system.findings.definite and d.layout.plain):
        return False
    if d.forms.penalised is None:
        return not d.axis_constants
    return float(d.axis_constants["sigma"]) > max(
        d.trace.safe(float(d.axis_constants["epsilon"])) * 1.001, 1e-3
    )


def iteration_for(system: System, settings: Solver) -> Iterative | None:
    """The Krylov solver that suits the current case, or None for a direct one."""
    d = system.d
    wanted = settings.kind == "iterative" or (
        settings.kind == "auto"
        and prefers_iteration(d.problem.dimension, d.dofs)
        and system.findings.suits_multigrid
        and is_regular(system)
    )
    known = d.layout.plain and d.subspace.whole and not (d.mixed and system.findings.schur is None)
    if not settings.options and not (wanted and known and krylov.applies(d.space)):
        return None
    regular = is_regular(system) and d.method.built_in and not (d.mixed and d.dofs < 1000)
    # Only the built-in forms are known to vanish on the jumps of continuous functions.
    form = d.compiled(d.a) if d.forms.penalised and not d.problem.in_time else None
    return Iterative(form, lambda: d.compiled(system.schur), regular, settings.options)


def _is_line(values: Values, peers: Sequence[Values]) -> bool:
    alike = (peer for peer in peers if peer.get("epsilon") == values.get("epsilon"))
    return len(list(islice(alike, _LINE))) == _LINE


def solving_order(values: Values, peers: Sequence[Values]) -> tuple[float, float]:
    """A sort key that puts the cases of each family in a row."""
    return values.get("epsilon", 0) if _is_line(values, peers) else -math.inf, values.get(
        "sigma", 0
    )


class Steady:
    """Solves at the method's current values. Collective.

    These are among `peers`, which are in `solving_order` and are best taken in it.
    """

    def __init__(self, system: System, settings: Solver, peers: Sequence[Values]) -> None:
        self._system, self._settings, self._peers = system, settings, peers
        self._d = d = system.d
        self._solver: LinearSolver | None = None
        self._pencil: Pencil | None = None
        self._family: Family | None = None
        self._band: list[Values] = []
        self._ranges = {
            name: (min(values), max(values))
            for name in d.axis_constants
            if len(values := {peer[name] for peer in peers}) > 1
        }
        self._combines = len(peers) > len(self._ranges) + 1 and d.is_affine(self._ranges)
        self._combines &= not system.cellwise
        self._shares = (
            settings.kind == "auto"
            and d.dofs >= _SMALLEST_FAMILY
            and d.forms.penalised is not None
            and not system.findings.balance_unchecked
        )
        self._exits = Owner()

    def close(self) -> None:
        for item in (self._solver, self._family, self._pencil):
            if item:
                item.close()
        self._solver = self._family = self._pencil = None
        self._exits.close()

    def solve(self) -> Solved:
        """The result is good until the next call."""
        self._drop_solver()
        free, cause = self._d.matrix_free, ""
        if free and self._prefers_no_matrix():
            try:
                if solved := self._from_snapshots():
                    return solved
                self._solver = free.solver(self._system.unknowns)
                if self._solver:
                    return self._solver.solve(self._system.load())
                cause = free.obstacle
            except (CaseError, PETSc.Error) as error:
                cause = message_of(error) if isinstance(error, PETSc.Error) else str(error)
                self._drop_solver()
        if free:
            free.refuse_a_matrix_beyond_memory(cause or "multigrid is not known to suit it")
        solved = self._with_matrix()
        notes = (cause and f"the matrix was assembled, as {cause}", solved.note)
        return replace(solved, note="; ".join(filter(None, notes)))

    def _drop_solver(self) -> None:
        if self._solver:
            self._solver.close()
            self._solver = None

    def _prefers_no_matrix(self) -> bool:
        settings, findings = self._settings, self._system.findings
        if settings.options or settings.kind == "direct":
            return False
        return findings.suits_multigrid and findings.self_adjoint and is_regular(self._system)

    def _from_snapshots(self) -> Solved | None:
        members, family = self._snapshots
        values = self._values()
        solved = family and values in members and family.solve(members.index(values))
        return solved or None

    @cached_property
    def _snapshots(self) -> tuple[list[Values], Family | None]:
        """One family of all the regular cases, without a matrix."""
        system, d, current = self._system, self._d, self._values()
        rows = d.dofs / system.unknowns.comm.size
        if not (self._shares and self._combines and fits(len(self._ranges) + 1, rows)):
            return [], None
        assert d.matrix_free
        try:
            members = [peer for peer in self._peers if self._regular(peer)]
            if len(members) < 3 or (operator := d.matrix_free.operator()) is None:
                return [], None
            corners = self._corners()
            loads = [self._load_at(corner) for corner in corners]
            thetas = np.array([self._theta(member) for member in members])
            with suppress(CaseError):  # then each case is solved, or fails, by itself
                return members, family_of(
                    self._exits, operator, system.unknowns, corners, loads, thetas
                )
            return [], None
        finally:
            d.set(current)

    def _values(self) -> Values:
        return {name: float(constant) for name, constant in self._d.axis_constants.items()}

    def _load_at(self, values: Values) -> np.ndarray:
        self._d.set(values)
        return self._system.load()

    def _with_matrix(self) -> Solved:
        system = self._system
        iterative = iteration_for(system, self._settings)
        if iterative or not self._combines:
            b = system.load()
            matrix = system.matrix(blocked=bool(iterative and not iterative.options))
            self._solver = LinearSolver(matrix, iterative)
            solved = self._checked(self._solver, b)
        else:
            solved = self._member(self._values())
        return replace(solved, x=solved.x + system.boundary)

    def _member(self, values: Values) -> Solved:
        shares = self._shares and is_regular(self._system)
        try:
            self._pencil = self._pencil or self._assemble()
            if shares and values not in self._band:
                self._start_family(self._pencil, values)
        finally:
            self._d.set(values)
        if shares and self._family and (solved := self._family.solve(self._band.index(values))):
            return replace(solved, size=self._pencil.matrices[0].extent)
        matrix, b = self._pencil.member(self._theta(values))
        self._solver = LinearSolver(matrix)
        return self._checked(self._solver, b)

    def _theta(self, values: Values) -> np.ndarray:
        steps = [(values[name] - low) / (high - low) for name, (low, high) in self._ranges.items()]
        return np.array([1.0, *steps])

    def _corners(self) -> list[Values]:
        """The lowest values, and then those with each axis in turn at its highest."""
        lowest = {**self._peers[0], **{name: low for name, (low, _) in self._ranges.items()}}
        return [lowest, *(lowest | {name: high} for name, (_, high) in self._ranges.items())]

    def _assemble(self) -> Pencil:
        """The system at the lowest values, and its change over each axis's range."""
        lowest, *others = self._corners()
        loads, parts = [self._load_at(lowest)], [self._system.matrix()]
        for corner in others:
            loads.append(self._load_at(corner) - loads[0])
            parts.append(self._system.matrix(like=parts[0]))
            parts[-1].mat.axpy(-1, parts[0].mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return Pencil(parts, np.array(loads))

    def _start_family(self, pencil: Pencil, first: Values) -> None:
        """For the regular cases from this σ up to a multiple of it, anchored in their middle."""
        if self._family:
            self._family.close()
        self._family = None
        line = _is_line(first, self._peers)
        peers = [p for p in self._peers if not line or p["epsilon"] == first["epsilon"]]
        # Near the threshold, σ's distance from it is what changes the matrix.
        threshold = max(self._d.trace.safe(epsilon) for epsilon in {p["epsilon"] for p in peers})
        offset = 0.7 * min(threshold, first["sigma"])
        low = first["sigma"] - offset
        high = low * (_LINE_BAND if line else _BAND)
        self._band = [p for p in peers if low <= p["sigma"] - offset <= high and self._regular(p)]
        if len(self._band) < 3:
            return
        sigma = offset + math.sqrt(low * (self._band[-1]["sigma"] - offset))
        epsilons = sorted(peer["epsilon"] for peer in self._band)
        # A symmetric matrix has the cheaper factorisation.
        epsilon = -1 if -1 in epsilons else epsilons[len(epsilons) // 2]
        anchor = {**first, "sigma": sigma, "epsilon": epsilon}
        # Along a line the residuals have few directions, and rough factors would add more.
        rough = self._d.method.built_in and not (
            line or self._d.mixed or self._system.findings.motions
        )
        with suppress(CaseError):  # then each case gets a factorisation, and a cause, of its own
            thetas = np.array([self._theta(peer) for peer in self._band])
            solver = LinearSolver(pencil.member(self._theta(anchor))[0], rough=rough)
            self._family = Family(pencil, self._theta(anchor), thetas, solver)

    def _regular(self, values: Values) -> bool:
        self._d.set(values)
        return is_regular(self._system)

    def _checked(self, solver: LinearSolver, b: np.ndarray) -> Solved:
        solved = solver.solve(b)
        if not self._system.findings.balance_unchecked:
            return solved
        return judged_balance(self._system, solved, b - solver.matrix @ solved.x, b)


def judged_balance(system: System, solved: Solved, residual: np.ndarray, b: np.ndarray) -> Solved:
    """With advection the condition involves an adjoint solution, which only the solve knows."""
    unknowns, modes = system.unknowns, system.unknowns.kernel
    taken_up, load = unknowns.sum(np.array([modes @ residual, np.abs(modes) @ np.abs(b)]))
    imbalance = np.max(np.abs(taken_up) / np.where(load > 0, load, 1.0), initial=0)
    # That solution has a layer, and so the discrete condition an error, unless h is small.
    if imbalance > 0.02 + 0.3 * system.findings.peclet**2:
        raise DataError(
            "problem.source and problem.boundary break the compatibility condition of the "
            f"Neumann problem by {imbalance:.0%}. Balance them, or add a dirichlet part"
        )
    note = f"the source was shifted by {imbalance:.1e} of its size to make it compatible"
    return replace(solved, note=note) if imbalance > 1e-8 else solved
