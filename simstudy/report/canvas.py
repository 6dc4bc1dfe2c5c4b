"""The look of every figure, a grid of panels with fixed margins, and saving.

Margins are set in inches here rather than by a layout engine, which would draw each figure twice more.
"""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import ceil, sqrt
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.files import atomic_write
from simstudy.report import escape, page
from simstudy.report.runs.grid import PARTIAL, method_label

WIDTH = 7.2  # inches: two columns of a journal
PRINT_DPI = 300
_MOST_PIXELS = 14e6
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.7, "zorder": 1}

_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titlepad": 4,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.8,
    "lines.markeredgewidth": 0.8,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}

# Colour (Okabe and Ito's), marker, whether it is filled, and dashes: any of the last three tells them apart.
_LOOKS: dict[str, tuple[str, str, bool, Any]] = {
    "whole": ("#000000", "o", False, ":"),
    "cc": ("#D55E00", "s", True, "--"),
    "em": ("#0072B2", "o", True, "-"),
    "firth": ("#009E73", "D", False, (0, (6, 1))),
    "mi": ("#B8860B", "^", False, "-."),
    "mi_forest": ("#CC79A7", "v", True, (0, (3, 1, 1, 1, 1, 1))),
    "mi_hotdeck": ("#707070", "x", True, (0, (2, 2))),
}
_SPARE_COLOURS = ("#5D3A9B", "#56B4E9", "#882255", "#117733", "#332288")
_SPARE_MARKERS = "P*<>hpd"


def looks(methods: Sequence[str], **changes: Any) -> list[dict[str, Any]]:
    """Each method's line properties. A built-in method looks the same in every figure."""
    own = [method for method in methods if method not in _LOOKS]
    spare = {
        method: (
            _SPARE_COLOURS[i % len(_SPARE_COLOURS)],
            _SPARE_MARKERS[i % len(_SPARE_MARKERS)],
            i % 2 == 0,
            "-",
        )
        for i, method in enumerate(own)
    }
    return [
        {
            "color": colour,
            "marker": marker,
            "markerfacecolor": colour if filled else "white",
            "linestyle": dashes,
            **changes,
        }
        for colour, marker, filled, dashes in map({**_LOOKS, **spare}.__getitem__, methods)
    ]


def method_key(methods: Sequence[str], **changes: Any) -> list[tuple[str, dict[str, Any]]]:
    return [
        (method_label(method), look) for method, look in zip(methods, looks(methods, **changes), strict=True)
    ]


def short(text: str, most: int) -> str:
    """A user's text for a figure, without its middle if it is too long."""
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-(most // 2) + 1 :]}"
    return escape.figure_text(text)


def panels(
    count: int,
    columns: int,
    *,
    x_label: str,
    y_label: str,
    key: Sequence[tuple[str, dict[str, Any]]],
    note: str,
    partial: bool,
    height: float = 1.45,
    left: float = 0.72,
    gaps: tuple[float, float] = (0.52, 0.5),
) -> tuple[Figure, list[Axes]]:
    """Panels in rows, with the key above them and the axes' labels and a note around them."""
    rows = ceil(count / columns)
    labels = [short(label, 30) for label, _ in key]
    key_columns = max(1, min(len(key), 112 // (max(map(len, labels), default=0) + 7)))
    if sum(len(label) + 7 for label in labels) <= 112:
        key_columns = max(1, len(key))
    lines = textwrap.wrap(escape.plain(note), 140)
    banner = 0.24 * partial
    top, bottom = banner + 0.42 + 0.18 * ceil(len(key) / key_columns), 0.52 + 0.12 * len(lines)
    full_height = top + rows * height + (rows - 1) * gaps[1] + bottom
    width = (WIDTH - left - 0.15 - (columns - 1) * gaps[0]) / columns

    figure = Figure(figsize=(WIDTH, full_height))
    axes = []
    for row, column in (divmod(position, columns) for position in range(count)):
        x, y = left + column * (width + gaps[0]), bottom + (rows - 1 - row) * (height + gaps[1])
        axes.append(figure.add_axes((x / WIDTH, y / full_height, width / WIDTH, height / full_height)))

    def write(x: float, y: float, text: str, **properties: Any) -> None:
        figure.text(x / WIDTH, y / full_height, text, **properties)

    write((left + WIDTH) / 2, bottom - 0.36, x_label, ha="center")
    write(0.06, (bottom + full_height - top) / 2, y_label, rotation=90, ha="left", va="center")
    write(0.06, 0.05, "\n".join(map(escape.figure_text, lines)), fontsize=6.5, color="0.3", va="bottom")
    if partial:
        write(WIDTH / 2, full_height - 0.06, PARTIAL, ha="center", va="top", weight="bold", color="#B00020")
    if key:
        handles = [Line2D([], [], **look) for _, look in key]
        anchor = (0.5, 1 - banner / full_height)
        legend = figure.legend(
            handles,
            ["."] * len(key),
            loc="upper center",
            bbox_to_anchor=anchor,
            ncols=key_columns,
            handlelength=2.8,
            columnspacing=1.4,
            handletextpad=0.5,
        )
        # Set afterwards, because matplotlib drops a label that starts with an underscore.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
    return figure, axes


def say(axes: Axes, text: str) -> None:
    """In place of a panel that has nothing to show."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="0.35")
    axes.set(xticks=[], yticks=[])


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the figure shows a box in its place
        yield


def export(draw: Callable[..., Figure], arguments: Sequence[Any], stem: Path | None = None) -> str:
    """Draw a figure and return it as a data URI. With a `stem`, also save it as PNG and PDF for print."""
    with styled():
        figure = draw(*arguments)
        dpi = min(PRINT_DPI, 2 * int(sqrt(_MOST_PIXELS / (WIDTH * figure.get_figheight())) / 2))
        if stem is None:
            return page.data_uri(page.png(page.rasterise(figure, dpi // 2), dpi // 2))
        image = page.rasterise(figure, dpi)
        pdf = io.BytesIO()
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    for suffix, content in ((".png", page.png(image, dpi)), (".pdf", pdf.getvalue())):
        with atomic_write(stem.with_suffix(suffix)) as temporary:
            temporary.write_bytes(content)
    return page.data_uri(page.png(image.reduce(2), dpi // 2))
