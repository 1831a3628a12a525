"""Which forms the kernels can apply, and what they cost."""

from dataclasses import dataclass, replace

import ufl
from ufl import dot, grad, inner

from dgstudy.equations.elliptic import diffusion_operator
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Form
from dgstudy.methods.interface import Forms
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.penalty import interior_penalty
from dgstudy.problems.operators import principal
from dgstudy.solvers.choice import kernels_pay

# The cells with kernels: their facets, and the highest degree at which iterations stay few.
_CELLS = {
    "triangle": (3, 10),
    "quadrilateral": (4, 16),
    "tetrahedron": (4, 8),
    "hexahedron": (6, 10),
}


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
        if self.cell not in _CELLS or self.degree > _CELLS[self.cell][1]:
            return False
        return kernels_pay(2 + self.cell.endswith("hedron"), self.unknowns, self.entries, cases)


def has_kernels(s: Setting, forms: Forms) -> bool:
    """Whether the form is, term by term, interior penalty for −div(K∇u) + cu on its own."""
    problem, terms, a = s.problem, forms.penalised, forms.a
    if (
        terms is None
        or a is None
        or not all(hasattr(problem, n) for n in ("diffusion", "reaction"))
    ):
        return False
    if problem.in_time or problem.nonlinear or problem.model.lower_bound is not None:
        return False
    if s.mesh.topology.dim < problem.dimension:  # the kernels invert a square Jacobian
        return False
    constants = {id(c) for c in (terms.sigma, terms.epsilon) if isinstance(c, Scalar)}
    v, u = a.arguments()
    if forms.lifting or problem.shape or len(constants) < 2 or u.ufl_element() != s.element("DG"):
        return False
    K, c = ufl.as_ufl(problem.diffusion), problem.reaction
    cells = (dot(K * grad(u), grad(v)) + (0 if c is None else c * u) * v) * s.dx
    for b in problem.boundaries:
        if b.alpha is not None:
            cells += b.alpha * inner(u, v) * b.part.ds
    operator = principal(s.mesh, problem.state, None, diffusion_operator(K, problem))
    assert operator
    usual = replace(terms, operator=operator, hybrid=False, continuous=False)
    known = interior_penalty(s, usual, u, v, terms.sigma, terms.epsilon, cells, ufl.Form([])).a
    return known is not None and _identity(known) == _identity(a)


def _identity(form: Form) -> tuple[object, ...]:
    """A signature leaves open which functions and constants stand in the form."""
    return form.signature(), *map(id, (*form.coefficients(), *form.constants()))
