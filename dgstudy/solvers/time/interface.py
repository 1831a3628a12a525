"""A user's own Runge–Kutta scheme."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dgstudy.declarations.declared import Declared
from dgstudy.errors import StudyError
from dgstudy.solvers.time.conditions import order_of
from dgstudy.solvers.time.explicit import Explicit
from dgstudy.solvers.time.implicit import Implicit
from dgstudy.solvers.time.properties import properties_of, tableaux_of
from dgstudy.solvers.time.schemes import Scheme
from dgstudy.solvers.time.stability import StabilityFunction
from dgstudy.solvers.time.tableau import MET, Rows, Tableau

_ROUNDED = 2e-4  # what coefficients with four decimals may miss a condition by
_TUNED = 5  # from this order on, published schemes come that close to the next on purpose


@dataclass(frozen=True, eq=False, repr=False)
class OwnScheme(Declared[Scheme]):
    """What `dgstudy.scheme` returns. The stability of a pair is that of its implicit tableau."""

    noun: ClassVar[str] = "scheme"
    declared_in: str

    @property
    def built_in(self) -> bool:
        return False

    @property
    def file(self) -> str:
        return self.declared_in

    def fingerprinted(self) -> object:
        return [[tableau.A, tableau.b] for tableau in tableaux_of(self())]

    @property
    def order(self) -> int:
        return self().order

    @property
    def stage_order(self) -> int:
        return properties_of(self()).stage_order

    @property
    def a_stable(self) -> bool:
        return StabilityFunction.of(tableaux_of(self())[0]).is_a_stable

    @property
    def l_stable(self) -> bool:
        return StabilityFunction.of(tableaux_of(self())[0]).is_l_stable

    @property
    def stiffly_accurate(self) -> bool:
        return all(tableau.is_stiffly_accurate for tableau in tableaux_of(self()))

    def __repr__(self) -> str:
        stable = "L-stable" if self.l_stable else "A-stable" if self.a_stable else "not A-stable"
        words = f"order {self.order}, stage order {self.stage_order}, {stable}"
        return f"{self.name}: {words}" + ", stiffly accurate" * self.stiffly_accurate


def scheme(
    name: str,
    A: Rows,
    b: Sequence[float] | None = None,
    c: Sequence[float] | None = None,
    *,
    order: int | None = None,
    A_explicit: Rows | None = None,
    b_explicit: Sequence[float] | None = None,
) -> OwnScheme:
    """A Runge–Kutta scheme for `sweep.scheme`, from its Butcher tableau.

    The result has the computed `order`, `stage_order`, `a_stable`, `l_stable` and
    `stiffly_accurate`.

    Args:
        name: Its name in studies and results.
        A: A row for each stage. Rows that end early are filled with zeros.
        b: The weights. Without them, the last row of `A` serves.
        c: The nodes, which are only checked: they are the sums of the rows.
        order: The order that it should have, which is checked.
        A_explicit: With this, the scheme is an IMEX pair, and `A` is for the implicit terms.
        b_explicit: The weights for the explicit terms.

    Raises:
        StudyError: The tableau has a wrong shape, or misses a condition for its order.
    """
    if not (isinstance(name, str) and name.strip()):
        raise StudyError('scheme: give a name first, as in dgstudy.scheme("heun", A, b).')
    try:
        tableaux = [_tableau(A, b, "")]
        _check_nodes(tableaux[0], c)
        if A_explicit is not None:
            tableaux.append(_tableau(A_explicit, b_explicit, "_explicit"))
        elif b_explicit is not None:
            raise StudyError("b_explicit needs A_explicit beside it")
        _check_stages(*tableaux)
        found = _checked_order(tableaux, order)
    except StudyError as error:
        raise StudyError(f'scheme "{name}": {error}.') from None
    explicit = tableaux[0].is_explicit
    stepper = (Explicit if explicit else Implicit)(name, found, *tableaux)  # type: ignore[arg-type]
    return OwnScheme(name, lambda: stepper, inspect.stack(0)[1].filename)


def _numbers(values: Any, name: str) -> list[float]:
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise StudyError(f"{name} must be a list of finite real numbers, not {values!r}")
    return numbers.tolist()


def _tableau(A: Any, b: Any, mark: str) -> Tableau:
    if isinstance(A, str) or not np.iterable(A) or not (given := list(A)):
        raise StudyError(f"A{mark} must be a list with a row for each stage, as in [[], [1]]")
    rows = [_numbers(row, f"row {i} of A{mark}") for i, row in enumerate(given, 1)]
    weights = None if b is None else _numbers(b, f"b{mark}")
    cure = "Give a row for each stage, also for a first one that is all zeros"
    if (longest := max(map(len, rows))) > len(rows):
        raise StudyError(f"A{mark} has {len(rows)} rows, but one has {longest} entries. {cure}")
    if weights is not None and len(weights) != len(rows):
        raise StudyError(
            f"b{mark} has {len(weights)} weights, but A{mark} {len(rows)} rows. {cure}"
        )
    tableau = Tableau.of(rows, weights)
    if np.abs([*(tableau.A[-1] - tableau.b), tableau.c[-1] - 1]).max() <= MET:
        return replace(tableau, b=tableau.A[-1], c=np.append(tableau.c[:-1], 1.0))
    return tableau


def _check_nodes(tableau: Tableau, c: Any) -> None:
    nodes = tableau.c if c is None else _numbers(c, "c")
    if len(nodes) != len(tableau.c):
        raise StudyError(f"c has {len(nodes)} nodes, but A {len(tableau.c)} rows. Leave c out")
    for i, (node, total) in enumerate(zip(nodes, tableau.c, strict=True), 1):
        if abs(node - total) > MET:
            raise StudyError(
                f"row {i} of A adds up to {total:.12g}, but its node in c is {node:.12g}. They "
                "must be equal, so check the row, and give all digits"
            )


def _check_stages(tableau: Tableau, explicit: Tableau | None = None) -> None:
    for block in tableau.blocks:
        if len(A := tableau.A[block, block]) > 1 and np.linalg.cond(A) > 1 / MET:
            raise StudyError(
                f"stages {block.start + 1} to {block.stop} depend on each other, and their part of "
                "A is singular, so their values do not give their slopes. Take another tableau"
            )
    if not explicit:
        return
    if len(explicit.b) != len(tableau.b):
        raise StudyError(
            f"A has {len(tableau.b)} rows, but A_explicit {len(explicit.b)}. Fill the smaller "
            "with a first row and column of zeros"
        )
    if not explicit.is_explicit:
        raise StudyError("A_explicit must be zero on and above its diagonal. Start it with []")
    if tableau.is_explicit or not tableau.is_triangular:
        raise StudyError(
            "in a pair, A must be diagonally implicit: its last entries lie on the diagonal"
        )


def _checked_order(tableaux: list[Tableau], claimed: int | None) -> int:
    if claimed is not None and not (isinstance(claimed, int | np.integer) and claimed > 0):
        raise StudyError(f"order must be a whole number from 1 up, not {claimed!r}")
    order, missed = order_of(tableaux)
    if missed is None:
        return max(order, claimed or 0)
    if order >= (claimed or 1) and (claimed or order >= _TUNED or missed.miss > _ROUNDED):
        return order
    cure = "Check the coefficients"
    if missed.miss <= _ROUNDED:
        cure = "That looks like rounded decimals: give fractions such as 1/3, or all 16 digits"
    has = f"it has order {order}" + f", not {claimed}" * bool(claimed)
    raise StudyError(f"{has}: {missed}. {cure}" + f", or claim order={order}" * bool(order))
