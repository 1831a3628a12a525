"""What flow and elasticity share: a vector field with a pressure, on a support."""

import ufl

from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.fenicsx.types import Element
from dgstudy.problems import checks
from dgstudy.problems.expressions import rigid_motions
from dgstudy.problems.findings import Findings
from dgstudy.problems.problem import Problem

FIELDS, MULTIPLIERS = {"u": "vector"}, {"pressure": "scalar"}
BOUNDARIES = ("dirichlet", "traction")
CONSTANTS = (
    *("coercivity", "continuity", "cea_ratio", "sigma_min"),
    *("inf_sup", "poincare", "korn", "condition"),
)


def stable_pair(p: Problem, element: Element, discontinuous: str) -> str:
    """The mixed method to estimate errors by; `discontinuous` where H(div) has no elements."""
    # Taylor–Hood's pressure cannot jump, and its velocity is polluted where H(div)'s is not.
    if not (p.has_interface or element.sobolev_space == ufl.HDiv):
        return "taylor-hood"
    return "hdiv" if is_simplex(p.mesh) else discontinuous


def inspect_support(p: Problem, rotations: bool, incompressible: bool) -> Findings:
    """Find the null space, and check the conditions that it puts on the data."""
    findings = Findings(jumping=["pressure"] * p.has_interface)
    findings.schur = 1 / p.viscosity + (0 if p.compressibility is None else p.compressibility)
    if not p.strong_data():
        findings.motions = rigid_motions(p.x, p.terms.one, rotations)
        load = "force and moment" if rotations else "force"
        checks.require_balance(p, findings.motions, f"on a free body, the net {load}")
    elif all(b.kind == "dirichlet" for b in p.boundaries):
        findings.floating = ["pressure"] * incompressible
        findings.enclosed_flux = checks.boundary_flux(p, incompressible)
    return findings
