"""What the figures share: their look, and users' text kept as text. Nothing here touches pyplot's state."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter
from numpy.typing import ArrayLike

from riskspark.core.arrays import Floats
from riskspark.core.result_rows import Row
from riskspark.report import words
from riskspark.report.text import printable, shortened

INK = "#1d2733"
GREY = "#8a939e"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's colours, which readers with colour blindness can tell apart."""

REFERENCE_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 0}
"""The style of a line that marks the ideal or chance. Such a line, and no other, has a `zorder` of 0."""

CURVE_COLUMNS = ("y", "lower", "upper")
"""The columns of a value and its limits in `curves`."""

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

# These are in inches.
_RIGHT_MARGIN = 0.25
_TOP_MARGIN = 0.35
_BOTTOM_MARGIN = 0.6
_GAP_BETWEEN_ROWS = 0.9

Parameters = ParamSpec("Parameters")


@contextmanager
def _report_style() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        # A browser has the glyphs that these fonts lack.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def to_svg(self) -> str:
        """Return the figure as an SVG element. It holds no date, so the same figure gives the same text."""
        file = io.StringIO()
        with _report_style():
            self.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        document = file.getvalue()
        return document[document.index("<svg") :]

    def _repr_svg_(self) -> str:
        return self.to_svg()


def report_figure(draw: Callable[Parameters, Picture | None]) -> Callable[Parameters, Picture | None]:
    """Decorate a function that draws a figure, or that returns None if the run has nothing for it.

    The figure is drawn in the report's style, and any panel without data says so.
    """

    @wraps(draw)
    def draw_in_style(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Picture | None:
        with _report_style():
            figure = draw(*arguments, **keywords)
            if figure is not None:
                for axes in figure.axes:
                    _say_if_empty(axes)
            return figure

    return draw_in_style


def _say_if_empty(axes: Axes) -> None:
    for drawn_line in axes.lines:
        is_reference = drawn_line.get_zorder() == REFERENCE_LINE["zorder"]
        has_a_point = np.isfinite(drawn_line.get_xydata()).all(axis=1).any()
        if has_a_point and not is_reference:
            return
    axes.tick_params(labelbottom=False, bottom=False)
    axes.text(0.5, 0.55, "nothing to show", color=GREY, ha="center", transform=axes.transAxes)


def panels(
    rows: int, columns: int, height: float, width: float = 9.0, left: float = 0.8, gap: float = 0.8
) -> tuple[Picture, list[Axes]]:
    """Return a figure and its grid of panels, row by row.

    Sizes are in inches: `left` is the left margin, and `gap` is the space between columns. The margins are
    fixed, because measuring every label takes longer than drawing it.
    """
    panel_width = (width - left - _RIGHT_MARGIN - gap * (columns - 1)) / columns
    panel_height = (height - _TOP_MARGIN - _BOTTOM_MARGIN - _GAP_BETWEEN_ROWS * (rows - 1)) / rows
    spacing = {
        "left": left / width,
        "right": 1 - _RIGHT_MARGIN / width,
        "top": 1 - _TOP_MARGIN / height,
        "bottom": _BOTTOM_MARGIN / height,
        "wspace": gap / panel_width,
        "hspace": _GAP_BETWEEN_ROWS / panel_height,
    }
    figure = Picture(figsize=(width, height))
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing)
    return figure, list(grid.flat)


def forest_height(rows: int, series: int) -> float:
    """Return the inches that the rows of a forest plot need, if each row has a point for every series."""
    return rows * (0.16 + 0.08 * series)


def steps_from_centre(index: int, series: int) -> float:
    """Return a series' place among several that share a position: for three series, -1, 0 and 1."""
    return index - (series - 1) / 2


def colour(index: int) -> str:
    """Return the colour of a series. The colours repeat when they run out."""
    return COLOURS[index % len(COLOURS)]


def label(text: str, longest: int = 32) -> str:
    """Return a user's text as a label that is short and has no control characters."""
    text = shortened(printable(text), longest)
    # Matplotlib leaves a label out of the legend if it starts with an underscore.
    return f" {text}" if text.startswith("_") else text


def column(rows: Sequence[Row], name: str) -> Floats:
    """Return a column of some rows as an array, with NaN for null."""
    return np.array([row[name] for row in rows], dtype=np.float64)


class Estimates(NamedTuple):
    """Values to draw, and the limits of their intervals. NaN stands for what is missing."""

    value: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, rows: Sequence[Row], columns: tuple[str, str, str] = words.ESTIMATE_COLUMNS) -> "Estimates":
        """Read the three columns from some rows."""
        return cls(*(column(rows, name) for name in columns))

    @classmethod
    def of_ratios(cls, rows: Sequence[Row], columns: tuple[str, str, str], inverted: bool) -> "Estimates":
        """Read O/E ratios, or E/O if `inverted`, for a log axis, which can show neither 0 nor infinity."""
        intervals = [words.Interval.of(row, columns) for row in rows]
        if inverted:
            intervals = [interval.reciprocal() for interval in intervals]
        value, lower, upper = np.array(intervals, dtype=np.float64).reshape(-1, 3).T
        value[~np.isfinite(value) | (value <= 0)] = np.nan
        return cls(value, np.maximum(lower, 1e-6), np.minimum(upper, 1e6))


def line(axes: Axes, points: Sequence[Row], tint: str, name: str | None = None, **style: Any) -> None:
    """Draw rows of `curves` as a line, with their band if they have one. A named line goes in the legend."""
    if not points:
        return
    x = column(points, "x")
    y = Estimates.of(points, CURVE_COLUMNS)
    axes.plot(x, y.value, color=tint, label=name, **style)
    if np.isfinite(y.lower).any():
        band(axes, x, y, tint)


def band(axes: Axes, x: Floats, y: Estimates, tint: str) -> None:
    """Shade the area between a curve's limits."""
    axes.fill_between(x, y.lower, y.upper, color=tint, alpha=0.15, linewidth=0)


def whiskers(
    axes: Axes,
    positions: ArrayLike,
    estimates: Estimates,
    tint: str,
    name: str | None = None,
    *,
    horizontal: bool = False,
) -> None:
    """Draw points with lines for their intervals. A forest plot's lines are `horizontal`."""
    if horizontal:
        axes.hlines(positions, estimates.lower, estimates.upper, color=tint, linewidth=1.1)
        axes.plot(estimates.value, positions, "o", color=tint, markersize=4, label=name)
    else:
        axes.vlines(positions, estimates.lower, estimates.upper, color=tint, linewidth=1.1)
        axes.plot(positions, estimates.value, "o", color=tint, markersize=4, label=name)


def in_percent(*axes: Axis) -> None:
    """Label the ticks of each x or y axis as percentages."""
    for axis in axes:
        axis.set_major_formatter(FuncFormatter(lambda share, _: words.percent(share)))


def ratio_scale(axes: Axes, series: Sequence[Estimates], *, horizontal: bool = False) -> None:
    """Give a panel a log scale with a line at 1, on its y axis, or on its x axis if `horizontal`.

    The scale holds 0.9 to 1.1, every ratio, and the limits as far as 1/4 and 4.
    """
    shown = [np.array([0.9, 1.1])]
    for ratios in series:
        shown += [ratios.value, ratios.lower.clip(0.25, 4), ratios.upper.clip(0.25, 4)]
    margin = 1.06
    low = np.nanmin(np.concatenate(shown)) / margin
    high = np.nanmax(np.concatenate(shown)) * margin

    if horizontal:
        axes.set_xscale("log")
        _set_ratio_ticks(axes.xaxis, low, high)
        axes.set_xlim(low, high)
        axes.axvline(1, **REFERENCE_LINE)
    else:
        axes.set_yscale("log")
        _set_ratio_ticks(axes.yaxis, low, high)
        axes.set_ylim(low, high)
        axes.axhline(1, **REFERENCE_LINE)


def _set_ratio_ticks(axis: Axis, low: float, high: float) -> None:
    axis.set_ticks([tick for tick in _round_ratios(high / low) if low <= tick <= high])
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_ticks([], minor=True)


def _round_ratios(fold_range: float) -> list[float]:
    """Return ticks for a log axis whose highest value is `fold_range` times its lowest."""
    if fold_range < 1.8:
        return [tenths / 10 for tenths in range(4, 23)]
    if fold_range < 2.2:
        return [tenths / 10 for tenths in range(4, 23, 2)]
    if fold_range < 8:
        return [0.25, 0.33, 0.5, 0.67, 1, 1.5, 2, 3, 4]
    base = 4.0 if fold_range > 100 else 2.0
    return [base**power for power in range(-9, 10)]


def legend(axes: Axes, place: Any = "best") -> None:
    """Put a legend inside a panel, if any of its lines has a name."""
    handles, _ = axes.get_legend_handles_labels()
    if handles:
        axes.legend(loc=place)


def legend_above(axes: Axes, columns: int) -> None:
    """Put a legend in a row above a panel."""
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0)
