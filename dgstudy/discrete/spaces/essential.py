"""The unknowns that boundary data prescribe."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from dgstudy.discrete.spaces.interpolation import Patch, facet_patches, interpolate
from dgstudy.fenicsx.types import Expr
from dgstudy.methods.interface import Forms
from dgstudy.methods.layout import Layout
from dgstudy.problems.expressions import stacked


@dataclass(frozen=True, eq=False)
class Essential:
    patches: list[Patch]
    values: fem.Function  # zero elsewhere
    constrained: np.ndarray  # ghosts included
    bcs: list[fem.DirichletBC]

    def update(self) -> None:
        """Take the values at the current parameters and time. Collective."""
        if self.patches:
            interpolate(self.values, self.patches)


def essential(space: fem.FunctionSpace, layout: Layout, forms: Forms) -> Essential:
    """The boundary data that the method imposes strongly, with their unknowns. Collective."""
    patches = [patch for data in prescribed(layout, forms) for patch in facet_patches(space, *data)]
    # The data of a further field, as Neumann's for a flux, must balance the source.
    further = [i for unknown, parts in layout.parts() if unknown.counterpart for i in parts]
    patches = [replace(patch, projected=patch.part in further) for patch in patches]
    values = fem.Function(space)
    if not patches:
        return Essential([], values, np.zeros(len(values.x.array), bool), [])
    constrained = interpolate(values, patches) > 0
    nodes = np.flatnonzero(constrained[:: space.dofmap.index_map_bs]).astype(np.int32)
    return Essential(patches, values, constrained, [fem.dirichletbc(values, nodes)])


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
