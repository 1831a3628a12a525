"""Cases that differ only in σ and ε, solved together without a matrix."""

from collections.abc import Mapping, Sequence
from contextlib import closing

import numpy as np

from dgstudy.discrete.matrix_free.penalty import PenaltyOperator
from dgstudy.discrete.matrix_free.solving import continuous_cycle, shell_matrix, solver_of
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.matrix import Unknowns
from dgstudy.solvers.reduced_basis import Pencil
from dgstudy.solvers.snapshots import Snapshots


def family_of(
    keep: Owner,
    operator: PenaltyOperator,
    unknowns: Unknowns,
    corners: Sequence[Mapping[str, float]],
    loads: Sequence[np.ndarray],
    thetas: np.ndarray,
) -> Snapshots:
    """θ_k is the share of the way from the first corner to corner k, for which there is a load.

    The members must be regular. The family lasts until `keep` is closed. Collective.
    """
    steps = np.array([[corner["sigma"], corner["epsilon"]] for corner in corners])
    first, *others = (operator.at(*corner) for corner in steps)
    steps[1:] -= steps[0]
    parts = [shell_matrix(first, unknowns), *(shell_matrix(o, unknowns, first) for o in others)]
    pencil = Pencil(parts, np.array([loads[0], *(load - loads[0] for load in loads[1:])]))
    keep.callback(pencil.close)

    # The continuous space feels σ only at the boundary. Where the cycle overrates that, the
    # cells' blocks make up for it, so one cycle serves all.
    sigmas, epsilons = (thetas @ steps).T
    cycle = continuous_cycle(keep, operator.at(sigmas.max(), epsilons[sigmas.argmax()]), unknowns)
    # Symmetric members take the fewest products, so the first and longest solve is one of them.
    nearest = np.flatnonzero(np.abs(epsilons + 1) == np.abs(epsilons + 1).min())
    anchor = thetas[nearest[np.argsort(sigmas[nearest])[len(nearest) // 2]]]
    family = Snapshots(
        pencil, anchor, thetas, lambda t: solver_of(operator.at(*t @ steps), unknowns, cycle)
    )
    return keep.enter_context(closing(family))
