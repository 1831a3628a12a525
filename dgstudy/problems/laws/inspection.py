"""Checks of a conservation law's data. Collective."""

import ufl

from dgstudy.errors import DataError
from dgstudy.finding import Cause, Finding
from dgstudy.problems import checks
from dgstudy.problems.findings import Findings
from dgstudy.problems.laws.law import ConservationLaw
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Points, on_facets


def inspect_law(p: Problem, law: ConservationLaw) -> Findings:
    findings, diffusion = Findings(definite=False, suits_multigrid=False), law.stated.diffusion
    if diffusion is not None and (least := checks.span(p, p.typically(diffusion))[0]) < 0:
        message = f"problem.diffusion may not be negative, but reaches {least:.3g}"
        raise DataError(message, "diffusion")
    if p.terms.table.loaded:
        key = "initial" if p.has_initial or not p.exact else "exact"
        _require_admissible(p, law, p.initial, f"problem.{key}", [])
    for b in p.boundaries:
        place, points = f"problem.boundary.{b.part.name}", on_facets(p.mesh, 4, b.part.facets)
        if b.kind == "dirichlet":
            _require_admissible(p, law, b.value, place, points)
        elif b.given and diffusion is None:
            raise DataError(f'{place}: without diffusion it takes no value. Write "{b.kind}" alone')
        elif b.kind == "slip" and p.exact:
            u = p.u(p.exact)
            gap = checks.magnitude(p, u - law.mirror(u, p.n), points) / 2
            if gap > checks.AGREEMENT * checks.magnitude(p, u):
                text = (
                    f"{place} is a wall, but problem.exact passes through it by {gap:.2g}, so the "
                    "errors are not those of the method"
                )
                findings.notes.append(Finding(Cause.DATA, text))
    return findings


def _require_admissible(
    p: Problem, law: ConservationLaw, u: ufl.core.expr.Expr, place: str, points: list[Points]
) -> None:
    for name, value in law.positive(u).items():
        least, most = checks.span(p, value, points)
        if not (least >= 0 and most > 0):
            raise DataError(f"{place}: the {name} must be positive, but reaches {least:.3g}")
