"""The inf-sup constant of a velocity–pressure pair."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.errors import CaseError, StudyError
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.ownership import Owner
from dgstudy.measures.constants.block_forms import Bilinear, blocks_of
from dgstudy.measures.constants.form_norms import normalise
from dgstudy.measures.constants.quotients import coercivity_of
from dgstudy.measures.constants.unknowns import (
    annihilates,
    assemble,
    common_space,
    complement,
    constant_fields,
    constrains,
    free_unknowns,
    require_kernel,
    spaces_of,
)
from dgstudy.solvers.algebra import (
    Array,
    blocks,
    combine,
    communicator,
    eigenproblem,
    identity,
    rescale,
    row_sums,
    size_of,
    submatrix,
    symmetric_part,
    transpose,
)
from dgstudy.solvers.eigen import slicing
from dgstudy.solvers.eigen.lowest import lowest
from dgstudy.solvers.eigen.pencil import pencil_of

# The eigenvalues are β², in units where the greatest is about one. Those below _ZERO count as
# zero, and the count is believed only if the next is above _NONZERO.
_ZERO, _NONZERO = 1e-13, 1e-12
_FIRST_SHIFT = 0.04 / slicing.STRIDE


@dataclass(frozen=True)
class InfSup:
    """What `inf_sup` returns.

    Attributes:
        value: The least nonzero β.
        spurious_modes: How many are zero, besides an enclosed flow's constant pressure.
    """

    value: float
    spurious_modes: int


@dataclass(frozen=True)
class Pair:
    """The matrices of b and of the two norms, over the free unknowns."""

    divergence: PETSc.Mat
    stiffness: PETSc.Mat
    mass: PETSc.Mat
    kernel: list[Array]  # of the velocity's seminorm
    constants: list[Array]  # the pressures that an enclosed flow does not see


def inf_sup(
    b: Bilinear,
    velocity_norm: ufl.Form,
    pressure_norm: ufl.Form,
    bcs: Sequence[fem.DirichletBC] = (),
    kernel: Sequence[fem.Function] = (),
) -> InfSup:
    """min over q of max over v of b(v, q) / (‖v‖ ‖q‖), leaving out the q for which it is zero.

    Either argument of `b` may be the velocity. If `velocity_norm` is only a seminorm, `kernel`
    spans its null space. The constant pressure of an enclosed flow is found without help.
    If `b` is a whole system in two blocks, the one below the diagonal is taken.
    """
    V, Q = common_space(velocity_norm=velocity_norm), common_space(pressure_norm=pressure_norm)
    if len(entries := blocks_of(b, "b")) == 1:
        b = entries[0][2]
    elif not (b := next((form for i, j, form in entries if (i, j) == (1, 0)), None)):
        raise StudyError("b has no block below its diagonal. Give the form b(v, q) itself.")
    spaces = spaces_of(b, "b")
    if V == Q or spaces not in ([V, Q], [Q, V]):
        raise StudyError(
            "b does not couple the spaces of velocity_norm and pressure_norm. Build two separate "
            "spaces, and give b one argument from each."
        )
    velocities = free_unknowns(
        V,
        [bc for bc in bcs if not constrains(bc, Q)],
        [function for function in kernel if function.function_space != Q],
    )
    pressures = free_unknowns(Q, [bc for bc in bcs if constrains(bc, Q)], constant_fields(Q))
    v, q = velocities, pressures
    with eigenproblem(), Owner() as keep:
        stiffness = assemble(keep, compile_form(velocity_norm), "the velocity norm", v, v)
        mass = assemble(keep, compile_form(pressure_norm), "the pressure norm", q, q)
        if spaces[0] == Q:
            divergence = assemble(keep, compile_form(b), "b", q, v)
        else:
            divergence = transpose(keep, assemble(keep, compile_form(b), "b", v, q))
        return inf_sup_of(
            keep, Pair(divergence, stiffness, mass, velocities.kernel, pressures.kernel)
        )


def inf_sup_of(keep: Owner, pair: Pair, stabilisation: PETSc.Mat | None = None) -> InfSup:
    """`stabilisation` is a symmetric form of the pressure, and adds to β². It changes them all."""
    divergence, stiffness, mass = pair.divergence, pair.stiffness, pair.mass
    gradient = transpose(keep, divergence)
    seeing = [gradient] if stabilisation is None else [gradient, stabilisation]
    enclosed = sum(all(annihilates(m, [one], 1e-8) for m in seeing) for one in pair.constants)
    if pair.kernel:
        require_kernel(stiffness, pair.kernel, "the velocity norm")
        require_kernel(divergence, pair.kernel, "b")
        remains = complement(communicator(mass), pair.kernel, len(pair.kernel[0]))
        stiffness = submatrix(keep, stiffness, remains, remains)
        divergence = submatrix(keep, divergence, np.ones(mass.getLocalSize()[0], bool), remains)
    factors = normalise(mass, "the pressure norm"), normalise(stiffness, "the velocity norm")
    rescale(divergence, *factors)
    if stabilisation is not None:
        rescale(stabilisation, factors[0], factors[0])
    value, zeros = _least_nonzero(keep, stiffness, divergence, mass, stabilisation, enclosed)
    return InfSup(value, zeros - enclosed)


def coercivity_on_kernel(keep: Owner, matrix: PETSc.Mat, pair: Pair) -> float | None:
    """Brezzi's: min a(v, v)/‖v‖² over the v that b does not see. None if only 0 is such a v."""
    divergence, gram, comm = pair.divergence, pair.stiffness, communicator(matrix)
    gradient = transpose(keep, divergence)
    unseen = [one for one in pair.constants if annihilates(gradient, [one], 1e-8)]
    pressures, velocities = divergence.getLocalSize()
    if len(unseen) == divergence.getSize()[0]:
        return coercivity_of(keep, matrix, gram)
    remains = complement(comm, unseen, pressures)
    divergence = submatrix(keep, divergence, remains, np.ones(velocities, bool))
    if divergence.getSize()[0] >= gram.getSize()[0]:
        return None
    factors = normalise(gram, "the norm")
    rescale(matrix, factors, factors)
    rescale(divergence, np.ones(remains.sum()), factors)
    sums, size = row_sums(divergence), size_of(matrix)
    rescale(divergence, size / np.where(sums > 0, sums, 1), np.ones(velocities))
    zero = identity(keep, submatrix(keep, pair.mass, remains, remains), 0.0)
    rows = [[symmetric_part(keep, matrix)[0], transpose(keep, divergence)], [divergence, zero]]
    right = blocks(keep, [[gram, None], [None, zero]])
    found = lowest(slicing.eigensolver(keep, pencil_of(blocks(keep, rows), right)), 1, size)
    return found[0].resolved("the coercivity constant") if found else None


def _least_nonzero(
    keep: Owner,
    stiffness: PETSc.Mat,
    divergence: PETSc.Mat,
    mass: PETSc.Mat,
    stabilisation: PETSc.Mat | None,
    known_zeros: int,
) -> tuple[float, int]:
    """β and the number of zero modes in (B A⁻¹ Bᵀ + C) q = β² M q.

    The Schur complement is dense, but [[−A, Bᵀ], [B, C − shift M]] is sparse, and has one
    negative pivot for each velocity and one for each β² below the shift.
    """
    pressures, velocities = divergence.getSize()
    all_zero = "b vanishes for every pressure, so there is no nonzero inf-sup constant"
    if not (size := size_of(divergence)) or known_zeros == pressures:
        raise CaseError(all_zero)
    divergence.scale(1 / size)
    corner = None if stabilisation is None else combine(keep, (size**-2, stabilisation))
    left = [[combine(keep, (-1.0, stiffness)), transpose(keep, divergence)], [divergence, corner]]
    right = blocks(keep, [[identity(keep, stiffness, 0.0), None], [None, mass]])
    solver = slicing.eigensolver(keep, pencil_of(blocks(keep, left), right))
    negative = velocities + known_zeros
    shift: float | None = _FIRST_SHIFT
    if solver.inertia(_FIRST_SHIFT) != (negative, 0):
        negative = sum(solver.inertia(_ZERO))
        shift = slicing.descend(solver, _FIRST_SHIFT, _NONZERO, negative)
    if negative == velocities + pressures:
        raise CaseError(all_zero)
    if shift is None or negative < velocities + known_zeros:
        raise CaseError("the inf-sup constant is too small to tell from the zero modes")
    found = slicing.next_above(solver, shift, negative, right)
    return size * math.sqrt(found.value), negative - velocities
