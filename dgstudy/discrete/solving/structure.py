"""What the choice of a solver needs to know of a discretised problem."""

import numpy as np

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.system import System
from dgstudy.fenicsx.elements import is_broken
from dgstudy.solvers.choice import Structure
from dgstudy.solvers.iterative import krylov


def structure_of(system: System, explicit_steps: int = 0) -> Structure:
    """At the present values of the method's constants. Collective."""
    d, findings = system.d, system.findings
    bounded, steady = d.problem.model.lower_bound is not None, not d.problem.in_time
    # A single field that meets its neighbours has nothing to eliminate.
    alone = len(d.layout.elements) == 1 and d.couples_cells(d.a)
    by_cells = d.subspace.whole or bool(d.on_facets)
    usual = d.layout.plain and d.subspace.whole and not (d.mixed and findings.schur is None)
    affine = steady and not (d.nonlinear or bounded or findings.balance_unchecked)
    return Structure(
        d.problem.mesh.topology.dim,
        d.dofs,
        linear=not d.nonlinear,
        steady=steady,
        regular=not d.forms.unstable if d.nonlinear else is_regular(system),
        suits_multigrid=findings.suits_multigrid,
        has_preconditioner=usual and krylov.applies(d.space),
        has_kernels=d.matrix_free is not None and findings.self_adjoint,
        has_family=affine and d.forms.penalised is not None,
        further_fields=not d.layout.plain,
        condensable=by_cells and not (alone or bounded) and bool(interior_slots(d)),
        discontinuous=all(map(is_broken, d.layout.elements)),
        explicit_steps=explicit_steps,
    )


def is_regular(system: System) -> bool:
    """Whether theory rules out a singular matrix at the present values of the constants."""
    d = system.d
    if d.forms.unstable or d.nonlinear or not (system.findings.definite and d.layout.plain):
        return False
    if (terms := d.forms.penalised) is None:
        return not d.axis_constants
    return float(terms.sigma) > max(d.trace.safe(float(terms.epsilon)) * 1.001, 1e-3)


def is_surely_regular(system: System) -> bool:
    """Whether the method also says that it is stable, so that no solver need examine its matrix."""
    d = system.d
    # On a mesh of a few cells even a stable pair may have a spurious mode.
    return d.forms.unstable is False and is_regular(system) and not (d.mixed and d.dofs < 1000)


def interior_slots(d: Discretisation) -> tuple[np.ndarray, ...]:
    """For each part of the space that has unknowns inside cells, their places in a cell's block."""
    interior, first = [], 0
    for element in d.layout.elements:
        nodes = np.array(element.basix_element.entity_dofs[-1][0], int)
        size = element.dim // element.basix_element.dim
        if len(nodes):
            interior.append(first + (size * nodes[:, None] + np.arange(size)).ravel())
        first += element.dim
    return tuple(interior)
