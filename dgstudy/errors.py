"""The errors that are shown to the user as one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class StudyError(ValueError):
    """Bad input. The message names the place, the cause and the cure."""


class StorageError(StudyError):
    """The results folder cannot be used. The message starts with its path."""


class LauncherError(StudyError):
    """The launcher's processes cannot find one another, so each is alone in its world."""


class CaseError(RuntimeError):
    """One case or constant cannot be computed. In a run, the message becomes the row's note."""


class DataError(CaseError):
    """A case's data contradict themselves. If every case's do, the study is bad input."""

    def __init__(self, message: str, *keys: str) -> None:
        """`keys` are the coefficients of [problem] that may be at fault."""
        super().__init__(message)
        self.keys = keys


class ProblemDataError(DataError):
    """Those data are in [problem], and not in the sweep, the measures or an equation's code."""


class StateError(CaseError):
    """A conservation law's solution is NaN, or has a negative density, pressure or the like."""


class SingularError(CaseError):
    """A case's matrix is singular: a finding about the method, not a fault."""


class StepError(CaseError):
    """A case's time step is too long for its scheme to be stable."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The sentence that follows the refusal of an unknown name."""
    names = list(choices)
    listing = f"Choose from: {', '.join(names)}." if names else "There is none to choose from."
    by_lower = {name.lower(): name for name in names}
    close = get_close_matches(word.lower(), by_lower, n=1)
    return f'Did you mean "{by_lower[close[0]]}"? {listing}' if close else listing
