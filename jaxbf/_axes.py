"""The style that all plots share, and the axis of evidence."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxbf._display import GRADES, from_log, printable
from jaxbf._result import shown_pairs

LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 2)))
MARKERS = "os^Dv<>ph"
INK = "#12355b"
COLOURS = (INK, "#c9822b", "0.45", "#8e2f4f", "#4fa3a5", "black")
LOG_10 = math.log(10)


def style(at: int) -> tuple[str, Any, str]:
    """Return the colour, the line and the marker of the series with this index."""
    return COLOURS[at % len(COLOURS)], LINES[at % len(LINES)], MARKERS[at % len(MARKERS)]


def new_axes(ax: Axes | None, title: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7.2, 4.6), layout="constrained")[1]
    ax.set_title(title)
    return ax


def plain_text(label: Any, width: int = 60) -> str:
    """Return a user's label wrapped and escaped, so that Matplotlib does not read it as mathtext."""
    return textwrap.fill(printable(str(label)), width, max_lines=2, placeholder=" …").replace("$", r"\$")


def legend_text(label: Any, width: int = 60) -> str:
    """Return `plain_text` for the start of a legend entry. Matplotlib hides an entry that starts with an underscore."""
    text = plain_text(label, width)
    return f" {text}" if text.startswith("_") else text


def with_legend(ax: Axes, columns: int = 3) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=columns, frameon=False, fontsize="small")
    return ax


def mark_directions(ax: Axes, up: str, down: str) -> None:
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    for y, text, side in [(0.975, f"↑ {up}", "top"), (0.025, f"↓ {down}", "bottom")]:
        ax.text(0.5, y, plain_text(text, 80), transform=ax.transAxes, ha="center", va=side, fontsize="small", bbox=box)


def draw_curves(ax: Axes, x: np.ndarray, log_bf: np.ndarray, hypotheses: Sequence[str]) -> None:
    for (j, i), line in zip(shown_pairs(len(hypotheses)), itertools.cycle(LINES)):
        label = f"H{j + 1} against H{i + 1}" if len(hypotheses) > 2 else None
        ax.plot(x, log_bf[:, j, i] / LOG_10, linestyle=line, color=INK, linewidth=1.8, label=label)


def evidence_axis(ax: Axes, log_bf: np.ndarray, hypotheses: Sequence[str], numbered: bool = True) -> Axes:
    """Draw the Bayes factor axis, with darker bands for stronger evidence. Heights are log10 B, to avoid overflow."""
    heights = np.array([log_bf[:, j, i] for j, i in shown_pairs(len(hypotheses))]) / LOG_10
    low, high = np.nanmin(heights, initial=-0.6), np.nanmax(heights, initial=0.6)
    low, high = low - 0.14 * (high - low), high + 0.14 * (high - low)
    bounds = [math.log10(bound) for bound, _ in GRADES] + [max(high, -low, 3)]
    for side, (grade, (_, word)) in itertools.product((1, -1), enumerate(GRADES)):
        start, stop = np.clip(sorted(side * bound for bound in bounds[grade : grade + 2]), low, high)
        ax.axhspan(start, stop, color=str(1 - 0.05 * grade), linewidth=0, zorder=0)
        if stop - start > 0.04 * (high - low):
            ax.text(1.01, (start + stop) / 2, word, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    ax.axhline(0, color="0.3", linewidth=0.8, zorder=1)
    ax.set(ylim=(low, high), ylabel="Bayes factor")
    if high - low < 5:
        ticks = [side * math.log10(bound) for side in (1, -1) for bound in (1, 3, 10, 30, 100, 1e3, 1e4)[side < 0 :]]
        ax.set_yticks([tick for tick in ticks if low <= tick <= high])
    else:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(
        lambda y, _: f"{'1/' * bool(y < 0)}{from_log(abs(y) * LOG_10) if abs(y) < 3.5 else f'1e{abs(y):.0f}'}"
    )
    if len(hypotheses) == 2:
        mark_directions(ax, *(f"favours{f' H{k + 1}' * numbered}: {hypotheses[k]}" for k in (1, 0)))
    else:
        mark_directions(ax, "favours the hypothesis named first", "favours the hypothesis named second")
        ax.set_title(
            f"{ax.get_title()}\n{plain_text('; '.join(f'H{k + 1}: {h}' for k, h in enumerate(hypotheses)), 90)}",
            fontsize="small",
        )
    return with_legend(ax)
