"""The entries of the table, and how a study is checked against them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from dgstudy.errors import StudyError
from dgstudy.study.probe import Candidate


@dataclass(frozen=True)
class Limitation:
    """A pair that is refused, always or in some cases."""

    text: str  # the reason and the cure
    why: Callable[[Candidate], str] | None = None  # the same for one case, or "" if that can run
    rare: bool = False  # the pair works as a rule


@dataclass(frozen=True)
class Feature:
    """It names the earlier entries that it works with. A kind of method has no `key`."""

    name: str
    meaning: str
    found: Callable[[Candidate], object]
    key: str = ""
    works: str = ""
    limits: Mapping[str, Limitation] = field(default_factory=dict)
    needs: Callable[[Candidate], str] = lambda _: ""  # why it is refused, whatever its partners


def limits_of(feature: Feature, table: Sequence[Feature]) -> Iterator[tuple[Feature, Limitation]]:
    """The earlier entries that it does not always work with. Two kinds of method are no pair."""
    for other in table[: table.index(feature)]:
        if (feature.key or other.key) and other.name not in feature.works.split():
            unknown = (
                f"{feature.name} is not known to work with {other.name}. Leave one of them out"
            )
            yield other, feature.limits.get(other.name, Limitation(unknown))


def require_compatible(candidates: Iterable[Candidate], table: Sequence[Feature]) -> None:
    """A method is called only if a limit concerns it. One that fails is left to its rows."""
    for candidate in candidates:
        for feature in table:
            limits = list(limits_of(feature, table))
            if not ((feature.key or limits) and feature.found(candidate)):
                continue
            if reason := feature.needs(candidate):
                raise StudyError(f"{feature.key}: {reason}.")
            for other, limit in limits:
                if other.found(candidate) and (
                    reason := limit.why(candidate) if limit.why else limit.text
                ):
                    raise StudyError(f"{(other.key and feature.key) or 'sweep.method'}: {reason}.")
