"""What a study asks of the solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Solver:
    kind: str
    options: dict[str, str]
    condense: bool | None = None  # None leaves it to the method

    def resolved(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value is not None}
