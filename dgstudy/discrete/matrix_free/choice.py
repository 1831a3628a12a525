"""Which cases go without a matrix. It is known from their tables, before anything is built."""

from dataclasses import dataclass

from dgstudy.equations.elliptic import elliptic
from dgstudy.machine.memory import prefers_iteration
from dgstudy.methods.interface import Method
from dgstudy.methods.primal.ip import ip
from dgstudy.problems.data import ProblemTable

# The cells with kernels: their facets, and the highest degree at which iterations stay few.
_CELLS = {
    "triangle": (3, 10),
    "quadrilateral": (4, 16),
    "tetrahedron": (4, 8),
    "hexahedron": (6, 10),
}
# Of the matrix. From here on, assembling it takes longer than the whole solve without it.
LEAST_ENTRIES = 4e6
# Cases that differ only in σ and ε gain much sooner, as they share the set-up and most iterations.
_FEWEST_CASES, _FAMILY_SHARE = 6, 0.015


@dataclass(frozen=True)
class Extent:
    cell: str
    degree: int
    per_cell: int
    unknowns: int

    @property
    def entries(self) -> int:
        return self.unknowns * self.per_cell * (1 + _CELLS[self.cell][0])

    @property
    def memory(self) -> float:
        """Bytes for the smoother, and for coefficients that vary within cells."""
        simplex = self.cell in ("triangle", "tetrahedron")
        return self.unknowns * (200.0 + simplex * 2 * self.per_cell)

    def is_large(self, cases: int = 1) -> bool:
        """For so many cases that differ only in σ and ε."""
        if self.degree > _CELLS.get(self.cell, (0, 0))[1]:
            return False
        dim = 2 + self.cell.endswith("hedron")
        least = LEAST_ENTRIES * (_FAMILY_SHARE if cases >= _FEWEST_CASES else 1)
        return self.entries >= least or prefers_iteration(dim, self.unknowns)


def has_kernels(method: Method, table: ProblemTable) -> bool:
    """A nonlinear problem and a partition have none either, which the tables do not show."""
    known = method.function is ip.function and table.equation is elliptic
    return known and "advection" not in table.data and "final_time" not in table.numbers
