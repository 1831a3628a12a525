"""What a user's code can raise through UFL, and how to say so in one line."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError
from ufl.pullback import NonStandardPullbackException

from dgstudy.errors import CaseError, StudyError

# Some of UFL's errors do not derive from Exception.
FAULTS = (Exception, ArityMismatch, ComplexComparisonError, NonStandardPullbackException)


def describe_exception(error: BaseException) -> str:
    """One line, with the last place in the user's own code."""
    place = place_of(error)
    if isinstance(error, ArityMismatch):
        place += ". Each term of a must be linear in u and in v; terms without u belong in L"
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}{place}"


def place_of(error: BaseException) -> str:
    package = str(Path(__file__).parent.parent)
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((package, sys.base_prefix, sys.prefix, "<"))
        and frame.filename.endswith(".py")
    ]
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""


@contextmanager
def placed() -> Iterator[None]:
    """Add the user's line to a refusal that their function ran into."""
    try:
        yield
    except (CaseError, StudyError) as error:
        if hasattr(error, "shared_by"):  # another rank's, which has its own line
            raise
        raise type(error)(f"{str(error).rstrip('.')}{place_of(error)}") from None
