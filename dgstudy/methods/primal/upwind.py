"""The DG method of Reed and Hill."""

from dgstudy import limits
from dgstudy.methods.interface import Forms, method
from dgstudy.methods.setting import Setting
from dgstudy.methods.terms.upwinding import upwinding


@method("transport", degrees=range(limits.DEGREE + 1))
def upwind(s: Setting) -> Forms:
    """Discontinuous elements, in which each facet passes on the value from upstream."""
    u, v = s.arguments("DG")
    a, L = s.galerkin(u, v)
    left, right = upwinding(s, u, v)
    return Forms(a + left, L + right, s.rates, unstable=False)
