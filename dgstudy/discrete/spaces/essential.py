"""The unknowns that boundary data prescribe, and those that lie outside their field's regions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx import fem, la

from dgstudy.discrete.spaces.interpolation import (
    Patch,
    cell_unknowns,
    facet_patches,
    interpolate,
    part_of,
)
from dgstudy.discrete.spaces.subspace import Subspace, subspace_of
from dgstudy.discrete.spaces.supports import confine, supports, within
from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import Forms
from dgstudy.methods.layout import Layout
from dgstudy.problems.expressions import stacked


@dataclass(frozen=True, eq=False)
class Essential:
    patches: list[Patch]
    space: fem.FunctionSpace
    constrained: np.ndarray  # ghosts included
    nodes: np.ndarray | None  # those that have data, if any rank has some
    outside: int = 0  # how many of them, on all ranks, are zero because their field is absent

    @cached_property
    def values(self) -> fem.Function:
        """Zero elsewhere. A method without strong data seldom needs room for them."""
        return fem.Function(self.space)

    @cached_property
    def bcs(self) -> list[fem.DirichletBC]:
        return [] if self.nodes is None else [fem.dirichletbc(self.values, self.nodes)]

    def update(self) -> None:
        """Take the values at the current parameters and time. Collective."""
        if self.patches:
            interpolate(self.values, self.patches)
            self.project()

    def project(self) -> None:
        """Give each true facet of a partition one polynomial for all its pieces. Collective."""
        if not self._subspace.whole:
            own = self._subspace.expanded(self._subspace.projected(self.values.x.array))
            self.values.x.array[: len(own)] = own
            self.values.x.scatter_forward()

    @cached_property
    def _subspace(self) -> Subspace:
        return subspace_of(self.space)


def essential(space: fem.FunctionSpace, layout: Layout, forms: Forms) -> Essential:
    """The boundary data that the method imposes strongly, with their unknowns. Collective."""
    confine(space, layout)
    absent, count = _outside(space)
    patches = [patch for data in prescribed(layout, forms) for patch in facet_patches(space, *data)]
    # The data of a further field, as Neumann's for a flux, must balance the source.
    further = [i for unknown, parts in layout.parts() if unknown.counterpart for i in parts]
    patches = [replace(patch, projected=patch.part in further) for patch in patches]
    if not patches:
        return Essential([], space, absent, None, count)
    constrained = interpolate(fem.Function(space), patches) > 0
    nodes = np.flatnonzero(constrained[:: space.dofmap.index_map_bs]).astype(np.int32)
    found = Essential(patches, space, constrained | absent, nodes, count)
    found.update()
    return found


def _outside(space: fem.FunctionSpace) -> tuple[np.ndarray, int]:
    """The unknowns that no cell of their field's regions has, and their number on all ranks."""
    nodes = space.dofmap.index_map
    marks = np.zeros((nodes.size_local + nodes.num_ghosts) * space.dofmap.index_map_bs, bool)
    if not supports(space):
        return marks, 0
    inside = fem.Function(space).x
    for part in supports(space):
        unknowns = cell_unknowns(part_of(space, part))
        marks[unknowns] = True
        inside.array[unknowns[within(space, part)]] = 1
    inside.scatter_reverse(la.InsertMode.add)
    inside.scatter_forward()
    marks &= inside.array == 0
    owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    return marks, space.mesh.comm.allreduce(int(marks[:owned].sum()))


def prescribed(layout: Layout, forms: Forms) -> Iterator[tuple[int, np.ndarray, Expr]]:
    """Each part of the space, with facets where it is given and its value there."""
    for facets, u in layout.problem.strong_data() if forms.strong else ():
        fields = layout.problem.named(u)
        for unknown, parts in layout.parts():
            if unknown.essential:
                value = u if unknown.counterpart else stacked([fields[n] for n in unknown.names])
                yield from ((part, facets, value * int(part == parts[0])) for part in parts)
    for F, name, value in forms.essential:
        assert F.indices is not None, "Forms.essential takes parts of the boundary"
        yield layout.find(name)[1][0], F.indices, value
