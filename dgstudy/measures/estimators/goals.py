"""A scalar column as a function of the unknowns, with its derivative. All collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.interpolation import cell_unknowns, part_of
from dgstudy.errors import CaseError
from dgstudy.fenicsx.spaces import collapse, evaluate
from dgstudy.measures.columns import Column
from dgstudy.measures.quantities.fluxes import Fluxes
from dgstudy.quadrature.sampling import Points


@dataclass(frozen=True)
class Goal:
    """J(x) at the discretisation's present solution.

    A flux through strong data holds the residual R. Its derivative is `slope` + Aᵀ `weights`.
    """

    value: Callable[[], float]
    slope: Callable[[], np.ndarray]
    weights: np.ndarray | float = 0.0
    linear: bool = True  # for a linear problem


def of_functional(d: Discretisation, column: Column) -> Goal:
    form = d.complete(ufl.Form(column.integrals(d, d.fields)))
    for local in d.local:
        if local.function in form.coefficients():
            raise _post_processed(local.name)
    slope = expand_derivatives(ufl.derivative(form, d.solution))
    return Goal(
        lambda: d.space.mesh.comm.allreduce(fem.assemble_scalar(d.compiled(form))),
        lambda: d.vector(slope if slope.integrals() else None),
        linear=d.solution not in slope.coefficients(),
    )


def of_point(d: Discretisation, places: Sequence[Points], field: str, component: int) -> Goal:
    """The mean over the cells that hold the point, as in its column."""
    if field not in d.layout.names:
        raise _post_processed(field)
    unknown, parts = d.layout.find(field)
    before = unknown.names[: unknown.names.index(field)]
    component += sum(int(np.prod(d.problem.shapes[name])) for name in before)
    load, comm = fem.Function(d.space).x, d.space.mesh.comm
    for part in parts:
        space, into = own_space(d.space, part)
        basis, unknowns = fem.Function(space), cell_unknowns(part_of(space, 0))
        for place in places:
            for index in unknowns[place.cells[0]].ravel():
                basis.x.array[index] = 1
                load.array[into[index]] += evaluate(basis, place.x[0], place.cells)[0, component]
                basis.x.array[index] = 0
    load.scatter_reverse(la.InsertMode.add)
    slope = d.subspace.tested(load.array) / comm.allreduce(len(places))
    return Goal(lambda: comm.allreduce(slope @ d.unknowns_of(d.solution.x.array)), lambda: slope)


def of_flux(d: Discretisation, facets: np.ndarray, component: int) -> Goal:
    fluxes = Fluxes(d, {"": facets})
    slope, weights = fluxes.derivative(facets, component)
    return Goal(lambda: float(fluxes.computed()[0, component]), slope, weights)


def own_space(space: fem.FunctionSpace, part: int) -> tuple[fem.FunctionSpace, np.ndarray]:
    """That of one part, with the places of its unknowns in the whole space."""
    if space.ufl_element().is_mixed:
        return collapse(space, part)
    return space, np.arange(len(fem.Function(space).x.array))


def _post_processed(field: str) -> CaseError:
    return CaseError(
        f"measure.goal: {field} comes from a local problem, and the adjoint problem knows only "
        "the method's unknowns. Take a goal of one of those"
    )
