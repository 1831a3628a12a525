"""Small problems that are solved cell by cell, after the global one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc

from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.layout import Layout
from dgstudy.problems.sampling import cells_of


@dataclass(frozen=True, eq=False)
class LocalProblem:
    name: str
    label: str  # for messages
    layout: Layout
    a: Form
    L: Form  # in terms of the global solution
    function: fem.Function

    def __post_init__(self) -> None:
        inside = self.layout.element.num_entity_dofs[-1][0] == self.layout.element.dim
        coupled = any(i.integral_type() == "interior_facet" for i in self.a.integrals())
        if coupled or not inside:
            raise CaseError(
                f"{self.label} couples cells. Take discontinuous spaces from "
                "s.local, and no interior facets on the left side"
            )

    @property
    def field(self) -> Expr:
        return self.layout.split(self.function)[0]

    def solver(self, compiled: Callable[[Form], fem.Form]) -> Callable[[], None]:
        """What brings `function` up to date, while the left side stays as it is. Collective."""
        dofmap, comm = self.function.function_space.dofmap, self.function.function_space.mesh.comm
        nodes = dofmap.list[cells_of(self.function.function_space.mesh)]
        size = self.layout.element.dim
        rows = np.sort((nodes[..., None] * dofmap.bs + np.arange(dofmap.bs)).reshape(-1, size))
        matrix = petsc.assemble_matrix(compiled(self.a), kind="aij")
        matrix.assemble()
        blocks = matrix.getValuesCSR()[2].reshape(-1, size)[rows]
        matrix.destroy()
        inverses = _inverted(blocks)
        if comm.allreduce(inverses is None):
            raise CaseError(
                f"{self.label} is singular on a cell. If it leaves a constant free, "
                "fix the mean with a multiplier"
            )

        def solve() -> None:
            load = fem.assemble_vector(compiled(self.L))
            load.scatter_reverse(la.InsertMode.add)
            self.function.x.array[rows] = (inverses @ load.array[rows][..., None])[..., 0]
            self.function.x.scatter_forward()

        return solve


def _inverted(blocks: np.ndarray) -> np.ndarray | None:
    """None if one is singular to round-off, whatever the scale of its rows and columns."""
    try:
        inverses = np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        return None
    # The spectral radius of |A⁻¹||A| is the condition number in the best scaling.
    x = np.ones((*blocks.shape[:2], 1))
    for _ in range(4):
        x = np.abs(inverses) @ (np.abs(blocks) @ (x / x.max(axis=1, keepdims=True)))
    return inverses if (x < 1e13).all() else None
