"""The change to one term that removes a residual.

The residual is the sum of its terms' vectors. A multiplier is fitted to each term in turn: a wrong
sign gives −1, and a lost number shows itself. Failing that, each term is tried with a coefficient,
on other tags and on both sides of a facet. A repair counts only if it removes the whole residual.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np
import ufl
from ufl import classes

from dgstudy.diagnosis.terms import splitting
from dgstudy.diagnosis.terms.notation import PLACES, Notation, measure, number
from dgstudy.diagnosis.terms.splitting import Assembler, Term, TermVectors, holds, is_test, nodes
from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Expr, Integral

_LEFT = 0.3  # the share of the residual that a repair may leave, if that is within the noise
_EXACT = 1e-5  # a share that it may leave in any case
_MOST_FACTORS, _MOST_TAGS = 4, 8


@dataclass(frozen=True)
class Repair:
    """`text` is a clause that names the terms and says what is wrong with them."""

    terms: tuple[Term, ...]
    text: str
    multiplier: float | None = None  # that the terms need, if that is all

    @property
    def place(self) -> str:
        return " and ".join(dict.fromkeys(PLACES.get(term.kind, "") for term in self.terms))


@dataclass(frozen=True, eq=False)
class Residual:
    """a(u, ·) − L for the exact u, term by term. Its methods are collective.

    Attributes:
        vectors: A row for each leaf of `terms`, with its sign in the residual.
        noise: How large each entry may be in a sound form; infinite where it means nothing.
        assembler: Puts the exact solution into a form, as was done for `vectors`.
        is_unknown: Whether a node of a term is the solution.
        tags: For each type of integral, its mesh tags with the values that they take.
    """

    terms: Sequence[Term]
    vectors: np.ndarray
    noise: np.ndarray
    assembler: Assembler
    notation: Notation
    comm: MPI.Comm
    is_unknown: Callable[[Expr], bool]
    tags: Mapping[str, tuple[object, Sequence[int]]]

    @property
    def scaled(self) -> np.ndarray:
        """In units of the noise, so that an entry above 1 is wrong."""
        return self.vectors.sum(axis=0) / self.noise

    def repair(self) -> Repair | None:
        """None if no single change explains the residual."""
        fit = _Fit(self)
        found = fit.by_multiplier()
        if found and found.multiplier == 0 and found.terms[0].kind in self.tags:
            # A term that strays onto another tag may cancel one that belongs there.
            return fit.by_variant() or found
        return found or fit.by_variant() or fit.by_pair()


class _Fit:
    def __init__(self, residual: Residual) -> None:
        self.residual, self.notation, self.comm = residual, residual.notation, residual.comm
        self.r = residual.scaled
        self.wrong = np.abs(self.r) > 1
        self.size = self._dot(self.r * self.wrong, self.r) ** 0.5
        rows = dict(zip(splitting.leaves_of(residual.terms), residual.vectors, strict=True))
        self.columns = {
            member: sum(rows[leaf] for leaf in member.leaves()) / residual.noise
            for term in residual.terms
            for member in term.family()
        }
        # A term that vanishes for the exact solution is no cause, whatever its multiplier.
        self.columns = {t: c for t, c in self.columns.items() if self._largest(c) > 0.5}

    def _dot(self, x: np.ndarray, y: np.ndarray) -> float:
        return self.comm.allreduce(float(x @ y))

    def _largest(self, x: np.ndarray) -> float:
        return self.comm.allreduce(float(np.abs(x).max(initial=0)), op=MPI.MAX)

    def _removes(self, change: np.ndarray) -> bool:
        after = self.r + change
        if self._dot(after, after) ** 0.5 <= _EXACT * self.size:
            return True
        left = self._dot(after * self.wrong, after) ** 0.5
        return left <= _LEFT * self.size and self._largest(after) <= 1

    def _multiplier(self, column: np.ndarray) -> tuple[float, float] | None:
        """That with which the column removes the residual, and its uncertainty."""
        square = self._dot(column, column)
        step = -self._dot(column, self.r) / square if square else 0.0
        if not self._removes(step * column):
            return None
        doubt = min(0.4 / self._largest(column), 0.1 * abs(step))
        return 1 + step, max(doubt, 1e-5 * abs(step))

    def by_multiplier(self) -> Repair | None:
        found = {t: fit for t, c in self.columns.items() if (fit := self._multiplier(c))}
        found = {t: fit for t, fit in found.items() if not any(p in found for p in t.parts)}
        found = {t: fit for t, fit in found.items() if not self._is_vacuous([t], *fit)}
        if not found:
            return None
        left = {}
        for term, (value, _) in found.items():
            after = self.r + (value - 1) * self.columns[term]
            left[term] = self._dot(after, after) ** 0.5
        best = [t for t in found if left[t] <= 2 * min(left.values()) + _EXACT * self.size]
        # The exact solution cannot tell a factor in one term from its inverse in all the others.
        ranked = sorted(best, key=lambda t: (self._oddness(*found[t]), t.side != "L"))
        least = self._oddness(*found[ranked[0]])
        ranked = [term for term in ranked if self._oddness(*found[term]) <= least + 2]
        texts = [f"{self.notation.term(t)} {self._fault(t, *found[t])}" for t in ranked[:3]]
        value, doubt = found[ranked[0]]
        return Repair((ranked[0],), "; or else ".join(texts), value * (abs(value) > doubt))

    def _is_vacuous(self, terms: Sequence[Term], value: float, doubt: float) -> bool:
        """Removing the cell terms of an equation leaves no residual, but repairs nothing."""
        cells = {term for term in self.columns if term.kind == "cell" and not term.parts}
        removed = cells.intersection(splitting.leaves_of(terms))
        return abs(value) <= doubt and bool(removed) and (removed == cells or len(terms) > 1)

    def _oddness(self, value: float, doubt: float) -> int:
        """A sign, a coefficient of the forms or a simple number is the likelier slip."""
        if min(abs(value), abs(value + 1)) <= doubt or self._coefficient(value, doubt):
            return 0
        return len(number(max(value, 1 / value, key=abs), doubt / abs(value)))

    def _coefficient(self, value: float, doubt: float) -> str:
        """The fault, if the multiplier is a coefficient of the forms or its inverse."""
        for name, known in self.notation.numbers().items():
            if abs(known - value) <= doubt and self._is_coefficient(name, known):
                return f"lacks a factor {known:.6g}, which is the value of {name}"
            if abs(known * value - 1) <= doubt / abs(value) and self._is_coefficient(name, known):
                return f"has a factor {known:.6g} too many, which is the value of {name}"
        return ""

    def by_pair(self) -> Repair | None:
        """One slip may stand in two terms, as a flux does on interior and on boundary facets."""
        leaves = [term for term in self.columns if not term.parts]
        for pair in combinations(leaves, 2):
            fit = self._multiplier(self.columns[pair[0]] + self.columns[pair[1]])
            if fit and not self._is_vacuous(pair, *fit):
                first, second = map(self.notation.term, pair)
                fault = self._fault(pair[0], *fit) if abs(fit[0]) > fit[1] else "is not balanced"
                return Repair(pair, f"{first} {fault}, and the same holds for {second}", fit[0])
        return None

    def _fault(self, term: Term, value: float, doubt: float) -> str:
        unknown = holds(term.integrand, self.residual.is_unknown)
        if abs(value + 1) <= doubt:
            return "has the wrong sign"
        if abs(value) <= doubt:
            return self._unbalanced(term, unknown)
        tolerance = doubt / abs(value)
        factor = number(value, tolerance)
        if fault := self._coefficient(value, doubt):
            return fault
        if term.kind == "cell" and not unknown:
            share = number(1 / value, tolerance)
            return f"has a source that is {share} of what the exact solution needs"
        if 0 < value < 1:
            return f"is {number(1 / value, tolerance)} times too large"
        return f"lacks a factor {factor}"

    def _is_coefficient(self, name: str, value: float) -> bool:
        """Whether the forms hold it, unlike the number of cells."""
        own = self.notation.variables[name]
        return value not in (0, 1) and any(
            node is own or (isinstance(node, classes.ScalarValue) and float(node) == value)
            for term in self.residual.terms
            for node in nodes(term.integrand)
        )

    def _unbalanced(self, term: Term, unknown: bool) -> str:
        where = measure(term.integral)
        if term.kind == "interior_facet":
            return "does not vanish for a continuous solution, and no other term balances it"
        other = {"a": "L", "L": "a"}.get(term.side, term.side)
        if term.kind == "exterior_facet" and unknown:
            return f"is not balanced: {other} lacks its counterpart on {where}, with the data"
        return f"is not balanced: remove it, or else {other} lacks its counterpart on {where}"

    def by_variant(self) -> Repair | None:
        tried = [
            (term, integral, outcomes)
            for term, column in self.columns.items()
            for integral, outcomes in self._variants(term, column)
            if not isinstance(integral.integrand(), classes.Zero)
        ]
        if not tried:
            return None
        try:
            vectors = TermVectors([integral for _, integral, _ in tried], self.residual.assembler)
        except CaseError:  # a variant that does not compile must not undo the finding
            return None
        for (term, _, outcomes), vector in zip(tried, vectors.each(), strict=True):
            if self.comm.allreduce(not np.isfinite(vector).all()):
                continue
            for old, new, fault in outcomes:
                if self._removes(
                    (old - 1) * self.columns[term] + new * vector / self.residual.noise
                ):
                    return Repair((term,), f"{self.notation.term(term)} {fault}")
        return None

    def _variants(
        self, term: Term, column: np.ndarray
    ) -> Iterator[tuple[Integral, list[tuple[float, float, str]]]]:
        """Integrals to try. An outcome has the weights of the term and of that, and the fault."""
        integral, own = term.in_residual, measure(term.integral)
        integrand = integral.integrand()
        if term.kind == "interior_facet" and _is_one_sided(integrand):
            one = "takes the test function from one side only: it needs its"
            outcomes = [(1.0, 1.0, f"{one} jump"), (1.0, -1.0, f"{one} jump")]
            outcomes += [(0.5, sign / 2, f"{one} mean") for sign in (1, -1)]
            yield integral.reconstruct(splitting.mirrored(integrand)), outcomes
        data, values = self.residual.tags.get(term.kind, (None, ()))
        for tag in values[:_MOST_TAGS] if term in self.residual.terms else ():
            moved = integral.reconstruct(subdomain_id=tag, subdomain_data=data)
            if (there := measure(moved)) != own:
                missing = f"is missing on {there}"
                if term.kind == "exterior_facet" and holds(integrand, self.residual.is_unknown):
                    missing = f"has no counterpart on {there}, where L lacks the boundary data"
                yield (
                    moved,
                    [
                        (1, -1, f"also acts on {there}, where it does not belong"),
                        (0, 1, f"belongs on {there}, and not on {own}"),
                        (1, 1, missing),
                    ],
                )
        # A factor changes the residual only where the term is.
        if not self._largest(self.r * (column == 0)) > 1:
            for factor in self._factors():
                name = self.notation.text(factor)
                yield self._times(integral, factor), [(0, 1, f"lacks the factor {name}")]
                if holds(integrand, lambda node, factor=factor: node is factor):  # type: ignore[misc]
                    yield (
                        self._times(integral, 1 / factor),
                        [(0, 1, f"has a factor {name} too many")],
                    )

    def _factors(self) -> list[Expr]:
        """The scalar coefficients that multiply the solution in any term."""
        found: dict[Expr, None] = {}
        for term in self.residual.terms:
            for node in nodes(term.integrand):
                if isinstance(node, classes.Product) and holds(node, self.residual.is_unknown):
                    found |= dict.fromkeys(filter(self._is_varying, node.ufl_operands))
        return sorted(found, key=lambda f: id(f) not in self.notation.names)[:_MOST_FACTORS]

    def _is_varying(self, factor: Expr) -> bool:
        barred = (ufl.Argument, classes.Restricted, classes.GeometricFacetQuantity)
        return (
            not factor.ufl_free_indices  # type: ignore[attr-defined]
            and not holds(factor, lambda node: isinstance(node, barred))
            and holds(factor, lambda n: isinstance(n, ufl.Coefficient | classes.GeometricQuantity))
        )

    def _times(self, integral: Integral, factor: Expr) -> Integral:
        """On an interior facet, each side's solution gets that side's factor."""
        integrand = integral.integrand()
        if integral.integral_type() != "interior_facet":
            return integral.reconstruct(factor * integrand)
        sides = {
            node: (factor * node.ufl_operands[0])(node.side())
            for node in nodes(integrand)
            if isinstance(node, classes.Restricted) and holds(node, self.residual.is_unknown)
        }
        changed = ufl.replace(integrand, sides) if sides else ufl.avg(factor) * integrand
        return integral.reconstruct(changed)


def _is_one_sided(integrand: Expr) -> bool:
    restricted = (node for node in nodes(integrand) if isinstance(node, classes.Restricted))
    return len({node.side() for node in restricted if holds(node, is_test)}) == 1
