"""A scalar conservation law, whose flux a study gives as formulas."""

from dgstudy.fenicsx.types import Expr
from dgstudy.problems.interface import LAW
from dgstudy.problems.laws.interface import Law, conservation_law
from dgstudy.problems.problem import Problem


@conservation_law(name=LAW, coefficients={"flux": "vector"})
def scalar_law(
    p: Problem, u: Expr, flux: Expr, wave_speed: Expr | None = None, diffusion: Expr | None = None
) -> Law:
    """∂u/∂t + div F(u) = div(ν∇u) + f"""
    return Law(flux, wave_speed, diffusion=diffusion)
