"""Something found about a case or a series, which may explain its verdict.

Code decides by a finding's cause, and by the field or list that holds it. Its text is for the
reader alone.
"""

from dataclasses import dataclass
from enum import StrEnum


class Cause(StrEnum):
    """The kinds of finding. Their values stand in the column `cause`; see docs/outcomes.md."""

    NONE = ""  # no measurement names one
    INCONSISTENT = "inconsistent"
    QUADRATURE = "quadrature"
    ADJOINT = "adjoint"
    UNSTABLE = "unstable"
    INF_SUP = "inf-sup"
    RESONANCE = "resonance"
    POLLUTION = "pollution"
    LOCKING = "locking"
    COARSE = "coarse"
    REGULARITY = "regularity"
    INTERFACE = "interface"
    DATA = "data"
    GEOMETRY = "geometry"
    ESTIMATOR = "estimator"
    TIME_STEP = "time-step"
    ORDER_REDUCTION = "order-reduction"
    SHOCK = "shock"
    CONTACT = "contact"
    CENTRAL_FLUX = "central-flux"
    ALIASING = "aliasing"
    LIMITER = "limiter"

    @classmethod
    def _missing_(cls, value: object) -> "Cause":
        """A later release may have stored one that this does not know."""
        return cls.NONE


@dataclass(frozen=True)
class Finding:
    cause: Cause
    text: str
