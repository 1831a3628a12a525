"""Axis scales. Data is mapped to a linear axis, which draws several times faster than a
logarithmic one of Matplotlib's and does not overflow on the errors of an unstable method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.ticker import MaxNLocator

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Scale:
    kind: str  # linear, whole, log, or signed: logarithmic on both sides of a zero
    least: float = 1.0  # the power of ten that a signed scale puts next to its zero

    def place(self, value: float) -> float:
        if self.kind == "log":
            return math.log10(value) if value > 0 else math.nan
        if self.kind == "signed" and value:
            return math.copysign(math.log10(abs(value) / self.least) + 1, value)
        return value

    def limits(self, places: Sequence[float]) -> tuple[float, float]:
        low, high = min(places), max(places)
        # Without a least width, round-off in a constant would look like a trend.
        least = 0.7 if self.kind == "log" else 1e-3 * max(-low, high) or 1.0
        margin = max(0.06 * (high - low), (least - (high - low)) / 2)
        return low - margin, high + margin

    def ticks(self, low: float, high: float, most: int) -> dict[float, str]:
        if self.kind in ("linear", "whole"):
            locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=self.kind == "whole")
            values = [float(v) for v in locator.tick_values(low, high) if low <= v <= high]
            values = [0.0 if abs(v) < 1e-9 * (high - low) else v for v in values]
            return dict(zip(values, _decimals(values), strict=True))
        powers = range(math.ceil(low), math.floor(high) + 1)
        if self.kind == "log" and len(powers) < 2:
            places = self.minor_ticks(low, high, (1, 2, 5))
            return dict(
                zip(places, _decimals([float(f"{10**p:.1g}") for p in places]), strict=True)
            )
        step = math.ceil(len(powers) / most)
        return {float(power): self._power(power) for power in powers if power % step == 0}

    def minor_ticks(
        self, low: float, high: float, factors: Sequence[int] = range(1, 10)
    ) -> list[float]:
        if self.kind != "log" or high - low > 40:
            return []
        powers = range(math.floor(low), math.ceil(high))
        places = (p + math.log10(f) for p in powers for f in (factors if high - low < 7 else [1]))
        return [place for place in places if low <= place <= high]

    def _power(self, place: int) -> str:
        if self.kind == "log":
            return power_of_ten(place)
        exponent = abs(place) - 1 + round(math.log10(self.least))
        return "−" * (place < 0) + power_of_ten(exponent) if place else "0"


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_RAISED)


def scale_for(wish: str, values: Sequence[float]) -> Scale:
    """Choose the scale of an axis for these values.

    Positive values get a logarithmic scale if `wish` is `log`, or if it is `auto` and they span a
    wide range.
    """
    if wish in ("linear", "whole"):
        return Scale(wish)
    sizes = [abs(value) for value in values if value] or [1.0]
    ratio = max(sizes) / min(sizes)
    if min(values) > 0:
        return Scale("log" if wish == "log" or ratio >= 6 else "linear")
    if ratio > (200 if min(values) < 0 else 20):
        return Scale("signed", 10.0 ** math.floor(math.log10(min(sizes))))
    return Scale("linear")


def _decimals(values: Sequence[float]) -> list[str]:
    size = max(map(abs, values), default=1.0)
    if 1e-3 <= size < 1e5:
        return [f"{value:.7g}".replace("-", "−") for value in values]
    texts = []
    for value in values:
        digits, _, exponent = f"{value:.6e}".partition("e")
        digits = digits.rstrip("0").rstrip(".").replace("-", "−")
        texts.append(f"{digits}·{power_of_ten(int(exponent))}" if value else "0")
    return texts
