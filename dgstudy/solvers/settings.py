"""What a study asks of the solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Solver:
    kind: str
    options: dict[str, str]
