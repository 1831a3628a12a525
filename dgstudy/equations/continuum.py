"""What flow and elasticity share: a vector field with a pressure, on a support."""

import ufl

from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.fenicsx.types import Element
from dgstudy.problems import checks, walls
from dgstudy.problems.expressions import rigid_motions
from dgstudy.problems.findings import Findings
from dgstudy.problems.problem import Problem

FIELDS, MULTIPLIERS = {"u": "vector"}, {"pressure": "scalar"}
BOUNDARIES = ("dirichlet", "traction", "slip")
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
        middle = ufl.as_vector(p.terms.domain.bounds.mean(axis=0).tolist())
        held = bool(p.slip or p.terms.domain.shifts)
        motions = rigid_motions(p.x - middle if held else p.x, p.terms.one, rotations)
        findings.motions = walls.admissible(p, motions)
        load = "force and moment" if rotations else "force"
        where = "along the motions that are left free" if held else "on a free body"
        checks.require_balance(p, findings.motions, f"{where}, the net {load}")
    if all(b.kind == "dirichlet" or b in p.slip for b in p.boundaries):
        findings.floating = ["pressure"] * incompressible
        findings.enclosed_flux = checks.boundary_flux(p, incompressible) if p.boundaries else 0.0
    return findings
