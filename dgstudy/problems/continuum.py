"""What Stokes flow and elasticity share: a vector field, a pressure and a stress."""

from itertools import combinations
from typing import Any, ClassVar

import ufl
from ufl import div, dot

from dgstudy.errors import DataError
from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.problems import checks
from dgstudy.problems.facets import Operator
from dgstudy.problems.problem import Fields, Findings, Problem


class Continuum(Problem):
    conditions: ClassVar = {"dirichlet": "vector", "traction": "vector"}
    dimensions = (2, 3)
    shear: Operator  # the part of the operator that a mixed method keeps
    viscosity: Any  # the factor of the shear term
    compressibility: Any = None  # 1/λ

    def shear_stress(self, u: Any) -> Any:
        raise NotImplementedError

    def stress(self, solution: Fields) -> Any:
        return self.shear_stress(solution.u) - solution.pressure * ufl.Identity(*self.shape)

    def strong_form(self, solution: Fields) -> Any:
        return -div(self.stress(solution))

    def boundary_value(self, kind: str, solution: Fields, alpha: Any) -> Any:
        return solution.u if kind == "dirichlet" else dot(self.stress(solution), self.terms.n)

    def reference_method(self, element: Any, mixed: bool) -> str:
        # Taylor–Hood's pressure cannot jump, and its velocity is polluted where H(div)'s is not.
        if not (self.has_interface or element.sobolev_space == ufl.HDiv):
            return "taylor-hood"
        return "hdiv" if is_simplex(self.mesh) else "sipg"

    @property
    def has_interface(self) -> bool:
        """Whether a coefficient may jump, and the pressure with it."""
        return any(self.terms.kinked(self.terms.table.data.get(key)) for key in self.coefficients)

    def require_positive(self, expression: Any, name: str) -> None:
        if not (least := checks.span(self, expression)[0]) > 0:
            raise DataError(f"{name} must be positive, but reaches {least:.3g}")

    def inspect_support(self, findings: Findings, rotations: bool, incompressible: bool) -> None:
        """Find the null space, and check the conditions that it puts on the data."""
        if not self.strong_data():
            findings.motions = rigid_motions(self.terms.x, self.terms.one, rotations)
            load = "force and moment" if rotations else "force"
            checks.require_balance(self, findings.motions, f"on a free body, the net {load}")
        elif all(b.kind == "dirichlet" for b in self.boundaries):
            findings.free_pressure = incompressible
            findings.enclosed_flux = checks.boundary_flux(self, incompressible)


def rigid_motions(x: Any, one: Any, rotations: bool) -> list[Any]:
    directions = range(x.ufl_shape[0])
    motions = [{i: one} for i in directions]
    if rotations:
        motions += [{i: -x[j], j: x[i]} for i, j in combinations(directions, 2)]
    return [ufl.as_vector([motion.get(i, 0) for i in directions]) for motion in motions]
