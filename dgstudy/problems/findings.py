"""What an equation's data say about a case, before any solve."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dgstudy.fenicsx.types import Expr
from dgstudy.finding import Finding


@dataclass
class Findings:
    """What the checks of an equation's data tell the solvers and the verdicts."""

    motions: list[Expr] = field(default_factory=list)  # that the steady problem leaves free
    floating: list[str] = field(default_factory=list)  # multipliers fixed only up to a constant
    coupled: list[dict[str, Expr]] = field(default_factory=list)  # free modes across interfaces
    enclosed_flux: float | None = None  # ∫u·n, where the Dirichlet data fix it
    present_flux: Callable[[], float] | None = None  # the same, if it changes in time
    balance_unchecked: bool = False  # of data on a null space, which only the solve can judge
    notes: list[Finding] = field(default_factory=list)  # for the case's row, and causes as well
    remarks: list[str] = field(default_factory=list)  # for the row alone
    causes: list[Finding] = field(default_factory=list)  # of a poor rate, should there be one
    layers: list[Finding] = field(default_factory=list)  # causes, if the solution has a layer
    central: list[Finding] = field(default_factory=list)  # doubts, or causes beside a layer
    doubts: list[Finding] = field(default_factory=list)
    delays: list[Finding] = field(default_factory=list)  # of the asymptotic rate
    gap: float = 0.0  # between `exact` and boundary data, if finer cells may close it
    jumping: list[str] = field(default_factory=list)  # the fields that jump with the coefficients
    self_adjoint: bool = True  # the principal part is
    peclet: float = 0.0
    noise: float = 0.0  # relative round-off in the data, where cancellation makes it large
    cancellation: float = 0.0  # the same within a formula, which differs from point to point
    definite: bool = True  # the form is coercive, given enough penalty
    suits_multigrid: bool = True
    schur: Expr | None = None  # a mass matrix with this weight is like the Schur complement
    irregular: bool = False
    stiff: bool = False  # a capacity vanishes, so that the solution there follows at once
