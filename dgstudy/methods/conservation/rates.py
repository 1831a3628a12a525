"""The rates in L2 that are known for the DG method on a smooth solution."""

import math

import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.methods.conservation.interface import NumericalFlux
from dgstudy.methods.setting import Setting
from dgstudy.problems.laws.law import ConservationLaw


def known_rates(s: Setting, law: ConservationLaw, flux: NumericalFlux) -> dict[str, float]:
    """p, or with dissipation at the jumps Johnson and Pitkäranta's p + ½.

    Lesaint and Raviart's p + 1 holds for the upwind flux on a Cartesian mesh. Each built-in flux
    with dissipation is that one if the law is scalar and linear.
    """
    terms = s.problem.terms
    cartesian = s.problem.dimension == 1 or (terms.domain.affine and not is_simplex(terms.mesh))
    held = traverse_unique_terminals(physical := law.flux(law.state))
    data = [t for t in held if isinstance(t, ufl.Coefficient | ufl.SpatialCoordinate)]
    linear = law.scalar and law.degree_of(physical) <= 1 and len(data) == 1
    upwind = flux.built_in and linear and law.stated.wave_speed is None
    gain = flux.dissipative * (1 if upwind and cartesian and not s.partition else 0.5)
    rate = min(s.degree, terms.number("regularity") or math.inf) + gain
    return {f"{name}_L2": rate for name in s.problem.shapes}
