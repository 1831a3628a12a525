"""The least eigenvalues of a method's steady form, against the mass of its time derivative."""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.measures.constants.blocks import MatrixBlocks, relative_sign
from dgstudy.methods.interface import SYMMETRY
from dgstudy.solvers.algebra import (
    Array,
    eigenproblem,
    is_symmetric,
    rescale,
    submatrix,
    symmetric_part,
)
from dgstudy.solvers.eigen import slicing
from dgstudy.solvers.eigen.lowest import lowest
from dgstudy.solvers.eigen.pencil import pencil_of
from dgstudy.solvers.eigen.unsymmetric import leftmost

_TRUSTED = 1e-6  # the relative uncertainty up to which an eigenvalue gets its column


@dataclass(frozen=True)
class Spectrum:
    values: dict[int, float]  # by their number, from 1
    floors: dict[int, float]  # what round-off may contribute
    symmetric: bool
    notes: list[str]


def spectrum(system: System, count: int, above: float | None) -> Spectrum:
    """The `count` least eigenvalues, or the first that lie above a bound. Collective."""
    d, blocks = system.d, MatrixBlocks(system)
    if d.nonlinear:
        raise CaseError("the method's form is not linear")
    if d.forms.unstable:
        raise CaseError("the pair does not satisfy the inf-sup condition, so some would be false")
    free = blocks.without(blocks.free, blocks.floating)
    with eigenproblem(), Owner() as keep, closing(system.matrix()) as matrix:
        left, factors = submatrix(keep, matrix.mat, free, free), 1 / matrix.scale[free]
        right = blocks.assembled(keep, d.mass, free, free)
        for part in left, right:
            rescale(part, factors, factors)
        signs = _symmetrising(left, blocks.part[free], len(d.layout.elements), blocks)
        rescale(left, signs, np.ones(len(signs)))
        rescale(right, signs, np.ones(len(signs)))
        if not (symmetric := is_symmetric(left) and is_symmetric(right)):
            # Then a trace's equation has the sign of u's, which makes the form's energy.
            back = np.where(blocks.primal[free], signs, 1.0)
            rescale(left, back, np.ones(len(signs)))
            found = leftmost(pencil_of(left, right), d.space, count, above)
        else:
            pencil = pencil_of(symmetric_part(keep, left)[0], right)
            real = lowest(slicing.eigensolver(keep, pencil), count, above=above)
            found = [(complex(e.value), e.round_off) for e in real]
    return _sorted_out(found, count, symmetric, len(system.findings.motions))


def _symmetrising(matrix: PETSc.Mat, part: Array, count: int, blocks: MatrixBlocks) -> Array:
    """A sign for each row. A method is free to negate the equation of a field without mass."""
    massive = blocks.massive
    signs, reached = dict.fromkeys(massive, 1.0), list(massive)
    for known in reached:
        for other in sorted(set(range(count)) - signs.keys()):
            if sign := relative_sign(matrix, part == other, part == known):
                signs[other] = sign * signs[known]
                reached.append(other)
    return np.array([signs.get(i, 1.0) for i in range(count)])[part]


def _sorted_out(
    found: list[tuple[complex, float]], count: int, symmetric: bool, zeros: int
) -> Spectrum:
    values, floors, notes, complex_ones, blurred = {}, {}, [], [], []
    size = max((abs(z) for z, _ in found), default=0.0)
    for number, (z, doubt) in enumerate(found, 1):
        if zeros and abs(z) <= max(100 * doubt, 1e-11 * size):  # a motion that is left free
            values[number], floors[number], zeros = 0.0, 100 * doubt, zeros - 1
        elif doubt > (1e3 if symmetric else 1) * _TRUSTED * max(abs(z), 1e-3 * size):
            blurred.append(f"eigenvalue_{number}")
        elif abs(z.imag) > max(10 * doubt, 1e-10 * abs(z)):
            complex_ones.append(f"eigenvalue_{number} = {z.real:.8g} {z.imag:+.8g}i")
        else:
            values[number], floors[number] = z.real, 10 * doubt + 1e-12 * abs(z)
    if complex_ones:
        notes.append(f"complex eigenvalues have no column: {', '.join(complex_ones)}")
    if blurred:
        why = "too ill-conditioned" if symmetric else "far from normal"
        notes.append(f"round-off blurs {', '.join(blurred)}, as the matrix is {why}")
    if len(found) < count:
        notes.append(f"only {len(found)} of the {count} eigenvalues exist on this mesh")
    return Spectrum(values, floors, symmetric, notes)


def guaranteed_rate(
    d: Discretisation, claimed: Mapping[str, float], symmetric: bool
) -> float | None:
    """By Babuška and Osborn, the error is the product of those of the eigenfunction and of the
    adjoint's. Without adjoint consistency it is that of u in L2."""
    if "eigenvalue" in claimed:
        return claimed["eigenvalue"]
    problem, degree = d.problem, d.setting.degree
    name, least = f"{problem.equation.primal[0]}_L2", min(claimed.values(), default=0.0)
    if name not in claimed or not problem.equation.order:
        return None
    further = [f"{u.names[0]}_L2" for u in d.layout.unknowns if u.counterpart and not u.on_facets]
    if further and claimed.keys() >= set(further):  # a flux takes the place of the gradient
        rate = min(
            problem.terms.number("regularity") or math.inf, *(claimed[n] for n in (name, *further))
        )
        # The jumps against a trace, or across the wind, add their own square.
        jumping = d.on_facets or problem.model.wind is not None
        twice = rate + min(rate, degree if jumping else rate)
    else:
        twice = 2 * min(least, *problem.rates(degree, 0).values())
    adjoint_consistent = SYMMETRY.value_in(d.axis_constants) == -1
    # A gain in L2 shows adjoint consistency, unless it comes from a large penalty.
    gains = claimed[name] > least and d.setting.findings.self_adjoint and adjoint_consistent
    return (twice if symmetric or gains else min(twice, claimed[name])) or None
