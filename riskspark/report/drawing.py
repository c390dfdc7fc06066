"""What the figures share: their look, and users' text kept as text. Nothing here touches pyplot's state."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from riskspark.core.arrays import Floats
from riskspark.core.result_rows import Row
from riskspark.report.text import printable
from riskspark.report.words import turned

INK, GREY = "#1d2733", "#8a939e"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's, which readers with colour blindness can tell apart."""
_STYLE: Any = {
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.unicode_minus": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.5,
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "riskspark",
}
P = ParamSpec("P")


@contextmanager
def _styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        # A browser has the glyphs that these fonts lack.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_svg_(self) -> str:
        text = io.StringIO()
        with _styled():
            self.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return text.getvalue()[text.getvalue().index("<svg") :]


def _say_if_empty(axes: Axes) -> None:
    """Lines of reference lie at the bottom of the stack, and do not count."""
    if not any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in axes.lines if line.get_zorder()):
        axes.tick_params(labelbottom=False, bottom=False)
        axes.text(0.5, 0.55, "nothing to show", color=GREY, ha="center", transform=axes.transAxes)


def drawn(draw: Callable[P, Picture | None]) -> Callable[P, Picture | None]:
    """For a function that makes a figure, or returns None if the run has nothing for it."""

    @wraps(draw)
    def styled(*arguments: P.args, **keywords: P.kwargs) -> Picture | None:
        with _styled():
            figure = draw(*arguments, **keywords)
            for axes in figure.axes if figure else ():
                _say_if_empty(axes)
            return figure

    return styled


def panels(
    rows: int, columns: int, height: float, width: float = 9.0, left: float = 0.8, gap: float = 0.8
) -> tuple[Picture, list[Axes]]:
    """Sizes are in inches. The margins are fixed: measuring every label takes longer than drawing it."""
    right, top, bottom, between = 0.25, 0.35, 0.6, 0.9
    each_width = (width - left - right - gap * (columns - 1)) / columns
    each_height = (height - top - bottom - between * (rows - 1)) / rows
    margins = {
        "left": left / width,
        "right": 1 - right / width,
        "top": 1 - top / height,
        "bottom": bottom / height,
    }
    figure = Picture(figsize=(width, height))
    grid = margins | {"wspace": gap / each_width, "hspace": between / each_height}
    return figure, list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=grid).flat)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(text: str, longest: int = 32) -> str:
    """Matplotlib leaves a label out of the legend if it starts with an underscore."""
    text = printable(text)
    return " " * text.startswith("_") + (text if len(text) <= longest else text[: longest - 3] + "...")


def columns_of(rows: Sequence[Row], *names: str) -> list[Floats]:
    return [np.array([row[name] for row in rows], dtype=np.float64) for name in names]


def ratios_of(rows: Sequence[Row], names: Sequence[str], inverted: bool) -> Floats:
    """[ratio or limit, row], NaN where there is none that a log axis can show."""
    table = [turned(row[names[0]], row[names[1]], row[names[2]], inverted) for row in rows]
    value, lower, upper = np.array(table, dtype=np.float64).reshape(-1, 3).T
    value[~np.isfinite(value) | (value <= 0)] = np.nan
    return np.stack([value, np.maximum(lower, 1e-6), np.minimum(upper, 1e6)])


def line(axes: Axes, points: Sequence[Row], name: str | None, tint: str, **style: Any) -> None:
    """A curve, with its band if it has one."""
    if points:
        x, y, lower, upper = columns_of(points, "x", "y", "lower", "upper")
        axes.plot(x, y, color=tint, label=name, **style)
        if np.isfinite(lower).any():
            axes.fill_between(x, lower, upper, color=tint, alpha=0.15, linewidth=0)


def whiskers(
    axes: Axes, at: Any, values: Any, tint: str, name: str | None = None, across: bool = False
) -> None:
    """Points with intervals, from [value or limit, point]."""
    value, lower, upper = values
    (axes.hlines if across else axes.vlines)(at, lower, upper, color=tint, linewidth=1.1)
    axes.plot(*((value, at) if across else (at, value)), "o", color=tint, markersize=4, label=name)


def in_percent(*axis: Any) -> None:
    for each in axis:
        each.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.4g}%"))


def ratio_scale(axes: Axes, values: Floats, across: bool = False) -> None:
    """A log scale about 1 that holds the ratios, and their limits unless those are far out."""
    shown = np.concatenate([[0.9, 1.1], values[0], values[1:].ravel().clip(0.25, 4)])
    low, high = np.nanmin(shown) / 1.06, np.nanmax(shown) * 1.06
    axis, wide = axes.xaxis if across else axes.yaxis, high / low
    (axes.set_xscale if across else axes.set_yscale)("log")
    if wide < 2.2:
        ticks = [k / 10 for k in range(4, 23, 1 if wide < 1.8 else 2)]
    else:
        ticks = (
            [0.25, 0.33, 0.5, 0.67, 1, 1.5, 2, 3, 4]
            if wide < 8
            else [4.0**k if wide > 100 else 2.0**k for k in range(-9, 10)]
        )
    axis.set_ticks([tick for tick in ticks if low <= tick <= high])
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_ticks([], minor=True)
    (axes.set_xlim if across else axes.set_ylim)(low, high)
    (axes.axvline if across else axes.axhline)(1, color=GREY, linewidth=0.8, zorder=0)


def legend(axes: Axes, place: Any = "best") -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc=place)
