"""What theory says about a scheme, computed from its coefficients."""

from dataclasses import dataclass
from functools import lru_cache

from dgstudy.solvers.time.conditions import stage_order_of
from dgstudy.solvers.time.explicit import Explicit, Leapfrog
from dgstudy.solvers.time.implicit import Implicit
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.solvers.time.stability import LeapfrogStability, StabilityFunction
from dgstudy.solvers.time.tableau import Tableau


@dataclass(frozen=True)
class Properties:
    stage_order: int  # which a stiff problem is sure to reach
    explicit: bool = False  # it solves with the mass matrix alone
    split: bool = False  # it is an IMEX pair, whose stability no single function describes
    stability: StabilityFunction | LeapfrogStability | None = None  # unless every step is stable

    @property
    def why_no_limit(self) -> str:
        if self.split:
            return "is an IMEX scheme, whose limit does not follow from one operator's eigenvalues"
        return "" if self.stability else "is A-stable, so every step is stable"


def tableaux_of(scheme: Scheme) -> list[Tableau]:
    """A Runge–Kutta scheme's one, or a pair's implicit and explicit one."""
    if isinstance(scheme, Implicit):
        return [scheme.tableau, *filter(None, [scheme.explicit])]
    return [scheme.tableau] if isinstance(scheme, Explicit) else []


def multiplier_order(scheme: Scheme) -> int:
    """That of a pressure: the stage order (Hairer, Lubich and Roche, 1989, for index 2).

    It is one less if each step hands its error on undamped, as in Lobatto IIIA with three stages.
    """
    order = properties_of(scheme).stage_order
    for tableau in tableaux_of(scheme)[:1]:
        if (
            tableau.is_stiffly_accurate
            and abs(StabilityFunction.of(tableau).at_infinity - 1) < 1e-6
        ):
            return max(order - 1, 1)
    return order


@lru_cache(maxsize=64)
def properties_of(scheme: Scheme) -> Properties:
    if isinstance(scheme, Leapfrog):
        return Properties(scheme.order, explicit=True, stability=LeapfrogStability())
    if not (tableaux := tableaux_of(scheme)):  # the θ-schemes and BDF2
        return Properties(scheme.order)
    stage_order, function = (
        stage_order_of(tableaux, scheme.order),
        StabilityFunction.of(tableaux[0]),
    )
    if tableaux[1:] or function.is_a_stable:
        return Properties(stage_order, split=len(tableaux) > 1)
    return Properties(stage_order, tableaux[0].is_explicit, stability=function)
