"""Butcher's order conditions, one for each rooted tree, and the stage order.

For an IMEX pair each node of a tree takes either tableau, which adds the coupling conditions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dgstudy.solvers.time.tableau import MET, Tableau

_HIGHEST = 12  # order that is checked, which has 4,766 trees
_HIGHEST_OF_PAIR = 7


@dataclass(frozen=True)
class OrderCondition:
    """It asks that a sum over the tableau, such as b·(c A c), equal 1/density."""

    order: int
    formula: str
    value: float
    density: int

    @property
    def miss(self) -> float:
        return abs(self.value - 1 / self.density)

    def __str__(self) -> str:
        wanted = f"1/{self.density} = {1 / self.density:.12g}" if self.density > 1 else "1"
        return f"{self.formula} is {self.value:.12g}, but order {self.order} needs {wanted}"


@dataclass(frozen=True)
class _Branch:
    """What a tree adds to the product at the node that it hangs from."""

    order: int
    formula: str
    values: np.ndarray  # for each stage
    density: int


def order_of(tableaux: Sequence[Tableau]) -> tuple[int, OrderCondition | None]:
    """The order, and the next one's worst condition. Of a pair, the explicit tableau is last."""
    branches: list[_Branch] = []
    highest = _HIGHEST_OF_PAIR if tableaux[1:] else _HIGHEST
    for order in range(1, highest + 1):
        conditions, grown = [], []
        for forest in _forests(branches, order - 1, len(branches)):
            product, density = np.ones(len(tableaux[0].b)), order
            for branch in forest:
                product, density = product * branch.values, density * branch.density
            text = " ".join(branch.formula for branch in forest)
            text = f"({text})" if forest[1:] else text
            for tableau, mark in zip(tableaux, ("", "_explicit"), strict=False):
                formula = f"b{mark}·{text}" if forest else f"the sum of b{mark}"
                conditions.append(
                    OrderCondition(order, formula, float(tableau.b @ product), density)
                )
                formula = f"(A{mark} {text})" if forest else f"c{mark}"
                grown.append(_Branch(order, formula, tableau.A @ product, density))
        if (worst := max(conditions, key=lambda condition: condition.miss)).miss > MET:
            return order - 1, worst
        branches += grown
    return highest, None


def _forests(branches: list[_Branch], nodes: int, end: int) -> Iterator[tuple[_Branch, ...]]:
    """The multisets of the branches before `end` that have so many nodes. They rise in order."""
    if not nodes:
        yield ()
    for index in range(end):
        if (branch := branches[index]).order > nodes:
            break
        for rest in _forests(branches, nodes - branch.order, index + 1):
            yield (*rest, branch)


def stage_order_of(tableaux: Sequence[Tableau], order: int) -> int:
    """The degree up to which every stage is exact for a solution that is a polynomial in t."""
    c = tableaux[0].c
    for k in range(1, order + 1):
        if any(np.abs(t.A @ c ** (k - 1) - c**k / k).max() > MET for t in tableaux):
            return k - 1
    return order
