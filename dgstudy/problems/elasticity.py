"""−div S(u) = f, with S(u) = 2μ sym∇u + λ (div u) I."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import ufl
from ufl import div, dot, grad, inner, sym

from dgstudy.errors import DataError, StudyError
from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.problems import checks
from dgstudy.problems.continuum import Continuum
from dgstudy.problems.facets import Facets, Operator
from dgstudy.problems.problem import Fields, Findings
from dgstudy.problems.sampling import Sampler, in_cells, integrals
from dgstudy.problems.stokes import Stokes

_MODULI = ({"mu", "lambda"}, {"young", "poisson_ratio"})
_LOCKS_ABOVE = 40  # λ/μ, a Poisson ratio of about 0.49


class Elasticity(Continuum):
    name = "elasticity"
    coefficients = ("mu", "lambda", "young", "poisson_ratio")
    keys: ClassVar = {
        "exact": "vector",
        "exact_pressure": "scalar",
        "source": "vector",
        **dict.fromkeys(coefficients, "scalar"),
    }
    constants = Stokes.constants

    @classmethod
    def validate(cls, keys: Collection[str]) -> None:
        super().validate(keys)
        if (given := set(keys) & set(cls.coefficients)) not in _MODULI:
            raise StudyError(
                "problem: elasticity needs either mu and lambda, or young and poisson_ratio, "
                f"but has {' and '.join(sorted(given)) or 'none of them'}. To take one from "
                '[parameters], write lambda = "lambda".'
            )

    def read_coefficients(self) -> None:
        self.mu, self.lambda_ = self.terms.get("mu"), self.terms.get("lambda")
        if self.mu is None:
            young, nu = self.terms.get("young"), self.terms.get("poisson_ratio")
            self.mu = young / (2 * (1 + nu))
            self.lambda_ = 2 * self.mu * nu / (1 - 2 * nu)
            self.compressibility = (1 - 2 * nu) / (2 * self.mu * nu)
        else:
            self.compressibility = 1 / self.lambda_
        self.viscosity = 2 * self.mu
        self.operator = elastic_operator(self.mu, self.lambda_)
        self.shear = elastic_operator(self.mu, None)

    def read_exact(self) -> Fields | None:
        if (exact := super().read_exact()) is None:
            return None
        # At the incompressible limit u says nothing about the pressure.
        finite = ufl.conditional(ufl.eq(self.compressibility, 0), 0, self.lambda_)
        return replace(exact, pressure=self.terms.get("exact_pressure", -finite * div(exact.u)))

    def shear_stress(self, u: Any) -> Any:
        return 2 * self.mu * sym(grad(u))

    def norms(self, error: Fields, solution: Fields) -> dict[str, Any]:
        operator = self.operator if solution.pressure is None else self.shear
        own = {"u_energy": operator.energy(error.u, error.u), "div_L2": div(error.u) ** 2}
        return super().norms(error, solution) | own

    def reference_method(self, element: Any, mixed: bool) -> str:
        low, high = checks.span(self, self.lambda_ / self.mu)
        if not (mixed or (high > 5 and low > 0)):
            return "cg"
        name = super().reference_method(element, mixed)
        if name == "sipg":  # which has no pressure here
            return "taylor-hood" if mixed else "cg"
        return name

    def inspect(self, element: Any, mixed: bool) -> Findings:
        findings = Findings()
        low, ratio = checks.span(self, self.lambda_ / self.mu)
        self._require_material(low, ratio, mixed)
        incompressible = math.isinf(low)
        if self.exact and ("exact_pressure" in self.terms.table.data or math.isinf(ratio)):
            checks.require_divergence(
                self,
                self.exact,
                -self.compressibility * self.exact.pressure if low else div(self.exact.u),
                "problem.exact is not divergence-free, as poisson_ratio = 0.5 needs: |div u| "
                "reaches {gap}"
                if incompressible
                else "problem.exact_pressure must be −λ div u, but div u + pressure/λ reaches "
                "{gap}. Leave it out to have it derived",
            )
        self.inspect_support(findings, rotations=True, incompressible=incompressible)
        if self.exact and findings.enclosed_flux is not None and mixed:
            # λ times this is the mean pressure, so it must be right to a relative error.
            change = Sampler(-self.compressibility * self.exact.pressure)
            if not any(b.given for b in self.boundaries) and ratio > _LOCKS_ABOVE:
                points = in_cells(self.mesh, 2 * element.embedded_superdegree + 8)
                findings.enclosed_flux = integrals([(change, points)], 1, self.mesh.comm)[0, 0]
        if self.exact and math.isfinite(ratio):
            findings.noise = ratio * float(np.finfo(float).eps)
        if not mixed and ratio > _LOCKS_ABOVE:
            findings.suits_multigrid = False
            locking = f"volumetric locking is likely at λ/μ = {ratio:.3g}; a mixed method avoids it"
            # Discontinuous spaces on simplices hold BDM's divergence-free fields, and do not lock.
            if not (element.discontinuous and is_simplex(self.mesh)):
                findings.causes.append(locking)
        findings.suits_multigrid &= not (mixed and low < 0)
        checks.compare_with_exact(self, findings, self.stress)
        return findings

    def _require_material(self, low: float, high: float, mixed: bool) -> None:
        if "young" in self.terms.table.data:
            least, most = checks.span(self, self.terms.get("poisson_ratio"))
            if not -1 < least <= most <= 0.5:
                wrong = least if least <= -1 else most
                raise DataError(
                    f"problem.poisson_ratio must be above −1 and at most 0.5, not {wrong:g}"
                )
        self.require_positive(self.mu, "problem.mu or problem.young")
        if low <= -2 / self.shape[0]:
            raise DataError(f"problem.lambda must exceed −2μ/{self.shape[0]}, but λ/μ is {low:g}")
        if math.isinf(high) and not mixed:
            raise DataError(
                "problem.poisson_ratio = 0.5 makes λ infinite, which a displacement method "
                "cannot take. Use a mixed method: taylor-hood, mini or hdiv"
            )
        if mixed and checks.span(self, abs(self.lambda_))[0] == 0:
            raise DataError("problem: a mixed method divides by λ, which is 0. Use cg or ip")


def elastic_operator(mu: Any, lambda_: Any) -> Operator:
    """With `lambda_` None, the shear part alone."""

    def stress(u: Any) -> Any:
        shear = 2 * mu * sym(grad(u))
        return shear if lambda_ is None else shear + lambda_ * div(u) * ufl.Identity(len(u))

    def weight(F: Facets, a: Any, b: Any) -> Any:
        shear = 2 * F.mean(mu) * dot(a, b)
        return shear if lambda_ is None else shear + F.mean(lambda_) * dot(a, F.n) * dot(b, F.n)

    def trace(F: Facets, u: Any, v: Any) -> Any:
        shear_u, shear_v = (dot(2 * mu * sym(grad(w)), F.n) for w in (u, v))
        if lambda_ is None:
            return dot(shear_u, shear_v) / (2 * mu)
        # λ adds to the normal traction only. Kept out of the other part, it cannot cancel there.
        normal_u, normal_v = dot(shear_u, F.n), dot(shear_v, F.n)
        tangential = (dot(shear_u, shear_v) - normal_u * normal_v) / (2 * mu)
        normal = (normal_u + lambda_ * div(u)) * (normal_v + lambda_ * div(v))
        return tangential + normal / (2 * mu + lambda_)

    return Operator(
        energy=lambda u, v: inner(stress(u), sym(grad(v))),
        flux=lambda F, u: dot(F.mean(stress(u)), F.n),
        weight=weight,
        trace=trace,
    )
