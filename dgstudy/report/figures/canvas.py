"""The look of every figure: its size, its fonts and how it is saved."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH = 6.5  # inches, the text width of a journal page
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.labelsize": 8.5,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "xtick.labelsize": 7.5,
    "ytick.labelsize": 7.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "text.parse_math": False,  # a user's $ is a dollar sign
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}


@dataclass(frozen=True)
class Drawing:
    name: str
    caption: str
    png: bytes
    pdf: bytes


class ShownFigure(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        with house_style():
            self.savefig(png, format="png", dpi=130)
        return png.getvalue()


@contextmanager
def house_style() -> Iterator[None]:
    """Set the user's Matplotlib settings aside, and bring them back."""
    kept = ("backend", "backend_fallback", "interactive")
    defaults = {k: v for k, v in dict.items(matplotlib.rcParamsDefault) if k not in kept}
    with warnings.catch_warnings(), matplotlib.rc_context():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        matplotlib.rcParams.update({**defaults, **_STYLE})
        yield


def grid(
    count: int, left: float, right: float = 0.1, footer: float = 0.0, aspect: float = 0.95
) -> tuple[Figure, list[Axes]]:
    """Panels in rows of up to three, with so many inches beside each and below them all.

    They are placed by hand, as a layout engine would draw each figure twice.
    """
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    width = WIDTH if columns > 1 else 4.2
    inner = width / columns - left - right
    height, above, below = min(max(inner * aspect, 0.9), 2.6), 0.26, 0.44
    pitch = above + height + below
    total = rows * pitch + footer
    figure = ShownFigure(figsize=(width, total))
    boxes = [
        (
            (index % columns / columns) + left / width,
            (total - (index // columns + 1) * pitch + below) / total,
            inner / width,
            height / total,
        )
        for index in range(count)
    ]
    return figure, [figure.add_axes(box) for box in boxes]


def inches(axes: Axes) -> tuple[float, float]:
    return axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi


def name_axes(axes: Axes, title: str, x: str, y: str, left: float) -> None:
    """Set the title and the labels, at fixed positions so that no tick label is measured."""
    width, height = inches(axes)
    axes.set_title(shortened(title, int(width * 16)), y=1.0, pad=5)
    axes.set_xlabel(shortened(x, int(width * 16)))
    axes.set_ylabel(shortened(y, int(height * 16) + 6))
    axes.xaxis.set_label_coords(0.5, -0.24 / height)
    axes.yaxis.set_label_coords(-(left - 0.19) / width, 0.5)


def shortened(text: str, length: int) -> str:
    text = text.replace(" = -", " = −")
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def saved(figure: Figure, name: str, caption: str) -> Drawing:
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=220, pil_kwargs={"compress_level": 3})
    figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    return Drawing(name, caption, png.getvalue(), pdf.getvalue())
