"""The one style of every plot. It is set on each Axes, and matplotlib's settings are left alone."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps, dates as mdates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError
from sweepfarm.report._words import short_labels, shortened

Target = Axes | Sequence[Axes] | np.ndarray | Figure | None
Drawn = Axes | np.ndarray  # An array of Axes, if there are several panels.

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
INK, GREY, PALE = "#222222", "#666666", "#e6e6e6"
SMALL, NORMAL = 8.5, 9.5
_WIDTH = 8.4  # Inches.


def plain(text: object) -> str:
    """Text that matplotlib draws as it stands: a dollar sign would start a formula."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", str(text)).replace("$", r"\$")


def tick_labels(values: Iterable[object]) -> list[str]:
    return [*map(plain, short_labels(values, 28))]


def ordered_colours(count: int) -> Floats:
    """For a quantity with an order, such as maturity."""
    return colormaps["viridis"](np.linspace(0, 0.85, count))


def label_axes(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    if y is not None and len(y) > 24 and "\n" not in y:  # A panel is wider than it is tall.
        y = y.replace(" (", "\n(", 1)
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        if text is not None:
            setter(plain(text), fontsize=NORMAL, color=INK)


def date_ticks(ax: Axes) -> None:
    first, last = ax.get_xlim()
    locator: mdates.DateLocator = mdates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    if 1 <= last - first < 5:  # Or a few days would be ticked by the hour.
        locator = mdates.DayLocator()  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.get_offset_text().set_fontsize(SMALL)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def log_scale(ax: Axes, which: Literal["x", "y"]) -> None:
    """With plain numbers at the ticks. Call it after drawing."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def heat_map(
    ax: Axes, x: ArrayLike, y: ArrayLike, values: ArrayLike, label: str, *, signed: bool
) -> None:
    """Colour `values[y, x]`, between the edges x and y. Missing values are left grey."""
    values = np.ma.masked_invalid(values)
    norm = CenteredNorm() if signed else Normalize()
    mesh = ax.pcolormesh(x, y, values, norm=norm, cmap="RdBu_r" if signed else "viridis")
    ax.set_facecolor("#cfcfcf")
    ax.grid(False)
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02)
    bar.set_label(plain(label), fontsize=NORMAL, color=INK)
    bar.ax.tick_params(labelsize=SMALL)
    bar.ax.spines[:].set_visible(False)


class Canvas:
    """The panels of one plot: in a new figure, in a given Figure, or on given Axes."""

    def __init__(
        self, target: Target, count: int = 1, *, columns: int = 1, height: float | None = None
    ) -> None:
        self.figure: Figure | None = None
        self.remarks: list[str] = []  # For the caption, from those who draw.
        if target is None or isinstance(target, Figure):
            self.figure = new_figure() if target is None else target
            columns = min(columns, count)
            rows = -(-count // columns)
            self.figure.set_layout_engine("constrained", hspace=0.07, wspace=0.04)
            self.figure.set_size_inches(_WIDTH, 0.9 + rows * (height or (3.2 if count == 1 else 2)))
            self.panels = [self.figure.add_subplot(rows, columns, 1 + at) for at in range(count)]
        else:
            self.panels = list(np.ravel(np.array(target, dtype=object)))
            if len(self.panels) < count or not all(isinstance(ax, Axes) for ax in self.panels):
                raise InputError(f"this plot has {count} panels: give `ax` that many Axes.")
            del self.panels[count:]
        for ax in self.panels:
            ax.spines[["top", "right"]].set_visible(False)
            ax.spines[["left", "bottom"]].set_color(GREY)
            ax.tick_params(which="both", labelsize=SMALL, color=GREY, labelcolor=INK)
            if self.figure is not None:
                ax.ticklabel_format(scilimits=(-5, 6), useOffset=False)
            ax.grid(color=PALE, linewidth=0.6)
            ax.set_axisbelow(True)

    def name_panel(self, ax: Axes, title: str) -> None:
        """Given Axes are not named, since the plot's own title goes there."""
        if title and self.figure is not None:
            ax.set_title(plain(shortened(title, 48)), fontsize=NORMAL, color=INK)

    def finish(self, title: str, caption: str, *, legend: str | None = None) -> Drawn:
        """Add the words. Returns the Axes, or an array of them if there are several."""
        caption = " ".join(filter(None, [caption, *dict.fromkeys(self.remarks)]))
        entries: dict[str, Artist] = {}
        for ax in (each for each in self.panels if self.figure is None or not each.get_legend()):
            handles, labels = ax.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
        style: dict[str, Any] = {"fontsize": SMALL, "title_fontsize": SMALL, "frameon": False}
        style["title"] = legend and plain(legend)
        first, title = self.panels[0], plain(shortened(title, 90))
        if self.figure is None:
            room = max(int(first.bbox.width / first.figure.dpi * 15), 20)
            lines = [title, *map(plain, textwrap.wrap(caption, room))]
            first.set_title("\n".join(lines), loc="left", fontsize=SMALL, color=INK)
            if entries:
                first.legend(entries.values(), entries.keys(), **style)
        else:
            place: dict[str, Any] = {"x": 0.008, "ha": "left"}
            self.figure.suptitle(title, fontsize=11, fontweight="bold", color=INK, **place)
            if caption:
                text = plain(textwrap.fill(caption, 128))
                self.figure.supxlabel(text, fontsize=SMALL, color=GREY, **place)
            if entries:
                self.figure.legend(
                    entries.values(), entries.keys(), loc="outside right center", **style
                )
        return first if len(self.panels) == 1 else np.array(self.panels, dtype=object)


def room_in(target: Target, most: int) -> int:
    """How many panels to draw when the caller has not named them."""
    if target is None or isinstance(target, Figure):
        return most
    return max(min(np.size(np.array(target, dtype=object)), most), 1)


def new_figure() -> Figure:
    from matplotlib import pyplot  # Only here, so that a report needs no display.

    return pyplot.figure()
