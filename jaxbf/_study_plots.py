"""Plots of a study: its rates against an axis of the grid, and the paths of a sequential design."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxbf._arguments import check_hypothesis
from jaxbf._axes import LOG_10, legend_text, new_axes, plain_text, style, with_legend
from jaxbf._display import from_log
from jaxbf._errors import InputError
from jaxbf._studies.results.summary import AXES, MethodTotals, Z, label_text, shown

if TYPE_CHECKING:
    import pandas as pd

    import jaxbf

_RATES = {
    "strong": "rate of strong evidence for {}",
    "wins": "rate at which {} wins",
    "mean": "mean posterior probability of {}",
    "misleading": "rate of misleading evidence",
    "rejects": "rate of rejection",
    "assurance": "assurance",
    "undecided": "rate of no decision",
    "n_mean": "mean size at the stop",
}


def rates(
    study: "jaxbf.Study",
    rate: str = "strong",
    x: str | None = None,
    *,
    panels: str | None = None,
    hypothesis: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot a rate of a study against one axis of its grid, with 95% intervals. The other axes get a line each.

    Args:
        study: A grid from `simulate`.
        rate: A column of the summary, such as "strong", "misleading", "rejects" or "n_mean".
        x: A column of ``study.scenarios``, or "method". By default it is the sizes, or else the first axis that varies.
        panels: Another such column, whose values get a panel each. The result is then an array of axes.
        hypothesis: The one whose rate is shown, such as "H2". By default it is the true one.
        ax: The axes to draw on, or a list with one for each panel.

    >>> import jaxbf
    >>> truths = {"null": jaxbf.Normal(), "effect": jaxbf.Normal((0, 1))}
    >>> study = jaxbf.simulate(jaxbf.Anova(), truths, [(8, 8), (20, 20)], 200, methods="fbf")
    >>> len(jaxbf.plots.rates(study, "strong", "sizes", panels="truth"))
    2
    """
    scenarios, frame = study.scenarios, _rows_of(study.summary(), rate, hypothesis)
    columns = [*scenarios.columns, "method"]
    for name in (x, panels):
        if name is not None and name not in columns:
            raise InputError(f"The study has no axis {name!r}; choose from {', '.join(columns)}.")
    own = [name for cell in study._cells if len(cell["model_parameters"]) > 1 for name in cell["model_parameters"][0]]
    is_labelled = any("b" in cell.get("labels", ()) for cell in study._cells)
    axes = [name for name in dict.fromkeys(("sizes", *AXES, *own, "method")) if name != "b" or is_labelled]
    varying = [name for name in axes if name in frame and frame[name].map(label_text).nunique() > 1]
    x = x or next((name for name in varying if name != panels), "method")
    # An axis that the plot's own axes already settle, such as the truth when x is its mean, needs no lines.
    by, texts = list[str](), frame[columns].map(label_text)
    for name in varying:
        settled = texts[[x, *filter(None, [panels]), *by]].agg(tuple, axis=1)
        if texts[name].groupby(settled).nunique().max() > 1:
            by.append(name)
    lines = texts[by].agg(", ".join, axis=1) if by else texts[x].map(lambda _: "")
    parts = list(frame.groupby(texts[panels], sort=False)) if panels else [(None, frame)]
    found = _panels(ax, len(parts))
    (places, ticks), labels = _places(frame[x]), list(dict.fromkeys(lines))
    for (title, part), one in zip(parts, found, strict=True):
        for label, line in part.groupby(lines, sort=False):
            _draw_line(one, line, rate, places, not ticks, label, labels)
        one.set(xlabel=plain_text(x), title="" if title is None else plain_text(f"{panels}: {title}", 40))
        if ticks:
            one.set_xticks(range(len(ticks)), [plain_text(tick, 24) for tick in ticks])
            one.margins(x=0.15)
        elif places.nunique() <= 8:
            one.set_xticks(sorted(places.unique()))
    positive = frame[rate][frame[rate] > 0]
    if rate != "n_mean" and len(positive) == len(frame) and positive.min() < min(1e-3, positive.max() / 30):
        for one in found:
            one.set_yscale("log")
    found[0].set_ylabel(_RATES[rate].format(hypothesis or "the truth"))
    if by:
        handles = {label: h for one in found for h, label in zip(*one.get_legend_handles_labels(), strict=True)}
        options: dict[str, Any] = {"title": plain_text(", ".join(by)), "frameon": False, "fontsize": "small"}
        found[-1].legend(handles.values(), handles, loc="center left", bbox_to_anchor=(1, 0.5), **options)
    return found if panels else found[0]


def _rows_of(summary: "pd.DataFrame", rate: str, hypothesis: str | None) -> "pd.DataFrame":
    """Return the summary's row for each scenario and method that has this rate."""
    known = [name for name in _RATES if name in summary and summary[name].notna().any()]
    if rate not in known:
        raise InputError(f"This study has no rate {rate!r}; choose from {', '.join(known)}.")
    wanted: Any = "H1"
    if hypothesis is not None:
        wanted = f"H{check_hypothesis(hypothesis, summary['hypothesis'].nunique()) + 1}"
    elif "{}" in _RATES[rate] and not (wanted := summary["true_hypothesis"]).isin(summary["hypothesis"]).all():
        raise InputError('Some scenario has no single true hypothesis; name the one to plot, as in hypothesis="H2".')
    return summary[(summary["hypothesis"] == wanted) & summary[rate].notna()]


def _panels(ax: Any, count: int) -> np.ndarray:
    if ax is not None:
        if len(found := np.ravel(ax)) != count:
            raise InputError(f"The plot has {count} panels; pass that many axes, or none.")
        return found
    from matplotlib import pyplot

    columns = min(count, 4 if count != 5 else 3)
    rows = math.ceil(count / columns)
    size = max(3.1 * columns + 2, 7.2), 3.2 * rows + 0.8
    found = np.ravel(pyplot.subplots(rows, columns, sharey=True, figsize=size, layout="constrained")[1])
    for unused in found[count:]:
        unused.remove()
    return found[:count]


def _places(values: "pd.Series") -> tuple["pd.Series", list[str]]:
    """Return the x of each row: numbers as they are, equal sizes as that size, and anything else by its rank.

    Ranks come with their labels.
    """
    numbers = values.map(lambda one: one[0] if isinstance(one, tuple) and len(set(one)) == 1 else one)
    if all(isinstance(one, int | float | np.number) and not isinstance(one, bool) for one in numbers):
        return numbers.astype(float), []
    labels = list(dict.fromkeys(texts := values.map(label_text)))
    return texts.map(labels.index), labels


def _draw_line(
    ax: Axes, rows: "pd.DataFrame", rate: str, places: Any, is_numeric: bool, label: Any, labels: list[Any]
) -> None:
    x, at = places[rows.index].sort_values(), labels.index(label)
    rows, span = rows.loc[x.index], np.ptp(places) / 8 if is_numeric else 1
    if f"{rate}_low" in rows:
        errors = [rows[rate] - rows[f"{rate}_low"], rows[f"{rate}_high"] - rows[rate]]
    else:
        errors = [Z * rows["se" if rate == "mean" else f"{rate}_se"]] * 2
    # The lines are shifted a little, so that their error bars do not hide each other.
    shift = min(0.08, 0.5 / len(labels)) * span * (at - (len(labels) - 1) / 2)
    colour, line, marker = style(at)
    ax.errorbar(
        x + shift,
        rows[rate],
        np.maximum(np.nan_to_num(errors), 0),
        marker=marker,
        linestyle=line if is_numeric else "none",
        color=colour,
        ms=5,
        capsize=2,
        label=legend_text(label),
    )


def paths(
    study: "jaxbf.Study", method: str | None = None, *, hypothesis: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the evidence of a sequential study's first 100 replicates, look by look, and where all the replicates end.

    A path is the Bayes factor of ``hypothesis``, by default the last, against its best rival. The bars show how many
    replicates stop at each size, and the legend gives the rate of each ending.

    >>> import jaxbf
    >>> rule = jaxbf.StopAt(10, start=10, every=5)
    >>> study = jaxbf.simulate(jaxbf.Anova(), jaxbf.Normal((0, 0.5)), (100, 100), 200, methods="fbf", stop=rule)
    >>> ax = jaxbf.plots.paths(study)
    """
    study._require_sequential()
    if len(study._scenarios) > 1:
        raise InputError("This plots one scenario; choose it first, as in study.select(truth=…).")
    (cell,), (arrays,) = study._cells, study._arrays
    if (method := method or cell["methods"][0]) not in cell["methods"]:
        raise InputError(f"The study has the Bayes factors {', '.join(cell['methods'])}, not {method!r}.")
    totals, at = MethodTotals(cell, arrays, 0, cell["methods"].index(method)), cell["methods"].index(method)
    count = totals.hypotheses
    default = totals.true if count > 2 and totals.true in range(count) else count - 1
    own = default if hypothesis is None else check_hypothesis(hypothesis, count)
    sizes = np.array([look[0] for look in cell["stop"]["looks"]])
    bounds = np.log([value or np.inf for value in cell["stop"]["thresholds"]])
    top, bottom = bounds[own] / LOG_10, -np.delete(bounds, own).min() / LOG_10
    margins = arrays["paths"][0, at, : study.replicates]
    low, high = np.nanmin(margins[..., own], initial=0) / LOG_10, np.nanmax(margins[..., own], initial=0) / LOG_10
    low, high = bottom if np.isfinite(bottom) else low, top if np.isfinite(top) else high

    ax = new_axes(ax, f"The {method.upper()} look by look, in {len(margins)} of {study.replicates:,} replicates")
    endings = {h: (f"stops for H{h + 1}", totals.rate("strong", h).value) for h in range(count)}
    endings[-1] = "no decision", totals.stopping()["undecided"]
    styles = {h: style(h) for h in range(count)} | {-1: ("0.55", "-", "x")}
    for path in margins:
        if len(seen := np.flatnonzero(~np.isnan(path[:, own]))):
            reached = np.flatnonzero(path[seen[-1]] >= bounds)
            colour, _, marker = styles[reached[0] if len(reached) else -1]
            heights = np.clip(path[seen, own] / LOG_10, low, high)
            ax.plot(sizes[seen], heights, color=colour, linewidth=0.6, alpha=0.35)
            ax.plot(sizes[seen[-1]], heights[-1], marker, color=colour, ms=4)
    for key, (text, rate) in endings.items():
        colour, _, marker = styles[key]
        ax.plot([], [], marker, color=colour, label=f"{text}: {shown(rate)}")
    stops, room = arrays["stops"][0, at, :, 0], 0.25 * (high - low)
    shares, width = stops[:-1] / max(stops.sum(), 1e-300), 0.8 * np.diff(sizes).min(initial=sizes[-1])
    bars = room * shares / max(shares.max(), 1e-300)
    ax.bar(sizes, bars, width, high + 0.15 * room, color="0.7", label=f"decisions by size (at most {shares.max():.1%})")
    for bound in (bound for bound in (bottom, top) if np.isfinite(bound)):
        ax.axhline(bound, color="0.2", linestyle="--", linewidth=0.9)
    ax.axhline(0, color="0.6", linewidth=0.6)
    marks = [side * math.log10(value) for side in (1, -1) for value in (1, 3, 10, 100, 1e4, 1e8)[side < 0 :]]
    ax.set_yticks([low, high, *(y for y in marks if low + 0.3 * room < y < high - 0.3 * room)])
    ax.yaxis.set_major_formatter(lambda y, _: f"{'1/' * bool(y < 0)}{from_log(abs(y) * LOG_10, 3)}")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    rival = f"H{2 - own}" if count == 2 else "its best rival"
    ax.set(xlabel="size of the first group", ylabel=f"Bayes factor of H{own + 1} against {rival}")
    ax.set_ylim(low - 0.2 * room, high + 1.3 * room)
    return with_legend(ax, 2)
