"""Which solver a case gets. It follows from the problem's structure and size alone."""

import math
from dataclasses import dataclass
from typing import Literal

# Unknowns, by dimension, above which multigrid is faster than a factorisation.
_ITERATE_ABOVE = {1: math.inf, 2: 600_000, 3: 30_000}
_ITERATE_IN_TIME_ABOVE = 150_000  # many steps repay a factorisation
# Entries of the matrix from which assembling it takes longer than the whole solve without it.
LEAST_ENTRIES = 4e6
# Cases that differ only in the method's constants gain by the kernels much sooner, as they share
# the set-up and most iterations.
_FEWEST_CASES, _FAMILY_SHARE = 6, 0.015
_SMALLEST_FAMILY = 2000  # unknowns; below this a factorisation costs less than a few iterations
# Unknowns times explicit steps, from which generated code saves the time that compiling takes.
LEAST_UPDATES = 3e6

type Inversion = Literal["direct", "multigrid", "matrix-free", "options"]


@dataclass(frozen=True)
class SolverSettings:
    """A study's [solver] table."""

    kind: str
    options: dict[str, str]
    condense: bool | None = None  # None leaves it to `choose`

    def resolved(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Structure:
    """What the choice depends on. The defaults are those of Poisson's equation."""

    dimension: int
    unknowns: int
    linear: bool = True
    steady: bool = True
    regular: bool = True  # theory rules out a singular matrix, or for Newton an unstable pair
    suits_multigrid: bool = True  # no advection, anisotropy or locking dominates
    has_preconditioner: bool = True  # there is a multigrid hierarchy for its spaces
    has_kernels: bool = False  # generated code can apply its matrix, and gains by that
    has_family: bool = False  # its cases can share a reduced basis
    further_fields: bool = False  # such as a flux or a trace
    condensable: bool = False  # it has unknowns that meet none of another cell
    discontinuous: bool = False  # all its elements are discontinuous Lagrange elements
    explicit_steps: int = 0


@dataclass(frozen=True)
class Strategy:
    inversion: Inversion
    condense: bool  # the unknowns inside cells are eliminated first
    share: bool  # cases are projected on a reduced basis
    note: str = ""  # why a key of [solver] cannot be followed
    generate: bool = False  # residuals and explicit stages come from generated code


def choose(structure: Structure, settings: SolverSettings) -> Strategy:
    """For example, SIPG with 10⁶ unknowns in 3D goes without a matrix, and HDG is condensed."""
    s, notes = structure, []
    condense = s.condensable and (
        s.further_fields if settings.condense is None else settings.condense
    )
    inversion: Inversion = "direct"
    if settings.options:
        inversion = "options"
    elif settings.kind == "direct" or (condense and settings.condense):
        pass
    elif s.has_kernels and s.regular and s.suits_multigrid:
        inversion = "matrix-free"
    elif s.has_preconditioner and (settings.kind == "iterative" or _multigrid_pays(s)):
        inversion = "multigrid"
    elif settings.kind == "iterative":
        notes.append(
            'solver.kind = "iterative" has no preconditioner for these spaces, so it is direct'
        )
    if settings.condense and not condense:
        notes.append("solver.condense has nothing to eliminate here")
    share = s.has_family and settings.kind == "auto" and s.unknowns >= _SMALLEST_FAMILY
    share &= inversion in ("direct", "matrix-free")
    generate = s.discontinuous and s.unknowns * s.explicit_steps >= LEAST_UPDATES
    generate &= settings.kind != "direct"
    return Strategy(inversion, condense, share, "; ".join(notes), generate)


def is_large(dimension: int, unknowns: float) -> bool:
    """Whether a factorisation costs much more time and memory than multigrid."""
    return unknowns > _ITERATE_ABOVE[dimension]


def kernels_pay(dimension: int, unknowns: int, entries: int, cases: int = 1) -> bool:
    """For a matrix with so many entries, and so many cases that differ only in constants."""
    least = LEAST_ENTRIES * (_FAMILY_SHARE if cases >= _FEWEST_CASES else 1)
    return entries >= least or is_large(dimension, unknowns)


def _multigrid_pays(s: Structure) -> bool:
    reused = s.linear and not s.steady and s.unknowns <= _ITERATE_IN_TIME_ABOVE
    return is_large(s.dimension, s.unknowns) and s.regular and s.suits_multigrid and not reused
