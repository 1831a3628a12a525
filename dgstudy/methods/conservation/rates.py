"""The rates in L2 that are known for the DG method on a smooth solution."""

import math

from ufl.algorithms import extract_coefficients

from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.methods.conservation.interface import NumericalFlux
from dgstudy.methods.setting import Setting
from dgstudy.problems.data import formulas_in
from dgstudy.problems.laws.law import ConservationLaw


def known_rates(s: Setting, law: ConservationLaw, flux: NumericalFlux) -> dict[str, float]:
    """p, or with dissipation at the jumps Johnson and Pitkäranta's p + ½.

    Lesaint and Raviart's p + 1 holds for the upwind flux on a Cartesian mesh. Each built-in flux
    with dissipation is that one if the law is scalar and linear.
    """
    terms = s.problem.terms
    cartesian = s.problem.dimension == 1 or (terms.domain.affine and not is_simplex(terms.mesh))
    varies = any(
        f.names & {*"xyzt"} for d in terms.table.data.get("flux", ()) for f in formulas_in(d)
    )
    linear = law.scalar and law.degree_of(law.flux(law.state)) <= 1 and not varies
    linear &= len(extract_coefficients(law.flux(law.state))) == 1
    upwind = flux.built_in and linear and law.stated.wave_speed is None
    gain = flux.dissipative * (1 if upwind and cartesian and not s.partition else 0.5)
    rate = min(s.degree, terms.number("regularity") or math.inf) + gain
    return {f"{name}_L2": rate for name in s.problem.shapes}
