"""Plots of jaxbf's results. Each takes ``ax=``, returns the axes, and reads well in greyscale."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy import integrate, optimize

from jaxbf._axes import (
    INK,
    LINES,
    LOG_10,
    MARKERS,
    draw_curves,
    evidence_axis,
    legend_text,
    mark_directions,
    new_axes,
    plain_text,
    style,
    with_legend,
)
from jaxbf._checks import check_user_data
from jaxbf._engine.settings import own_settings
from jaxbf._errors import InputError
from jaxbf._families.jzs import OneEffect, effect_densities
from jaxbf._observations import Effects
from jaxbf._protocol.capabilities import CrossedFactors
from jaxbf._result import shown_pairs
from jaxbf._study_plots import paths, rates

if TYPE_CHECKING:
    import pandas as pd

    import jaxbf

__all__ = [
    "accumulation",
    "estimates",
    "forest",
    "inclusion",
    "influence",
    "interaction",
    "mu0_curve",
    "paths",
    "planning",
    "posteriors",
    "prior_posterior",
    "rates",
    "sensitivity",
    "study",
    "survival",
]
_STUDIES_NAMED = 60


def sensitivity(result: "jaxbf.Sensitivity", *, ax: Axes | None = None) -> Axes:
    """Plot the FBF against b, or the JZS factor against its scale, with the named values and the tipping points.

    >>> import jaxbf
    >>> found = jaxbf.sensitivity(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]], intrinsic=())
    >>> ax = jaxbf.plots.sensitivity(found)
    """
    ax, order = new_axes(ax, result._title), np.argsort(result.b)
    draw_curves(ax, result.b[order], result.log_bf[order], result.hypotheses)
    label, right = ("fraction b", 1) if result.scale is None else ("scale of the prior", 1.07 * result.b.max())
    ax.set(xscale="log", xlabel=label, xlim=(left := 0.93 * (result.smallest_b or result.b.min()), right))
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if left > 0.002 * right else (1,)))
    ax.xaxis.set(major_formatter=ticker.FormatStrFormatter("%g"), minor_formatter=ticker.NullFormatter())
    both = shown_pairs(len(result.hypotheses))
    for b, marker in zip(sorted(set(result.fractions.values())), MARKERS, strict=False):
        names = [name for name in result.fractions if result.fractions[name] == b]
        heights = [result.log_bf_at[names[0]][pair] / LOG_10 for pair in both]
        label = f"{', '.join(names)}: {result._symbol} = {b:.3g}"
        ax.plot([b] * len(both), heights, marker, color=INK, mfc="white", ms=7, label=label)
    for number, point in enumerate(result.tipping_points):
        ax.axvline(point.b, color="0.25", linestyle=":", linewidth=1, label=None if number else "tipping point")
    # Near the smallest b the curve dives without bound, which would flatten the rest.
    shown = result.log_bf[result.b >= min(1.03 * result.smallest_b, result.b.max())]
    return evidence_axis(ax, shown, result.hypotheses)


def accumulation(result: "jaxbf.Accumulation", *, ax: Axes | None = None) -> Axes:
    """Plot the Bayes factor against the number of observations so far.

    >>> import jaxbf
    >>> found = jaxbf.accumulate(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> ax = jaxbf.plots.accumulation(found)
    """
    ax = new_axes(ax, f"The {result.method.upper()} as the data accumulate")
    draw_curves(ax, result.n, result.log_bf, result.hypotheses)
    ax.set_xlabel("observations so far")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return evidence_axis(ax, result.log_bf, result.hypotheses)


def mu0_curve(result: "jaxbf.Mu0Curve", *, ax: Axes | None = None) -> Axes:
    """Plot the Bayes factor against each hypothesised mean, with the supported means marked.

    >>> import jaxbf
    >>> found = jaxbf.mu0_curve(jaxbf.NormalMean(), [1.2, 0.8, 1.9, 0.4])
    >>> ax = jaxbf.plots.mu0_curve(found)
    """
    ax, order = (new_axes(ax, f"The {result.method.upper()} against each hypothesised mean"), np.argsort(result.mu0))
    ax.plot(result.mu0[order], result.log_bf_against[order] / LOG_10, color=INK)
    for number, span in enumerate(result.supported):
        label = None if number else f"supported: B at most {result.level:g}"
        ends = np.clip(span, result.mu0.min(), result.mu0.max())
        ax.plot(ends, [math.log10(result.level)] * 2, "|-", color="black", linewidth=3, ms=12, label=label)
    ax.set_xlabel("mu0")
    log_bf = result.log_bf_against[:, None, None] * np.array([[0, -1], [1, 0]])
    return evidence_axis(ax, log_bf, ("the mean is mu0", "the mean is not mu0"), numbered=False)


def posteriors(report: "jaxbf.Report", *, ax: Axes | None = None) -> Axes:
    """Plot each method's posterior probabilities as a stacked bar.

    >>> import jaxbf
    >>> report = jaxbf.analyze(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> ax = jaxbf.plots.posteriors(report)
    """
    ax = new_axes(ax, "Posterior probabilities by method")
    found, rows = np.array([report.posterior(method) for method in report]), np.arange(len(report))
    greys = np.linspace(0.97, 0.45, len(report.hypotheses))
    for i, (text, hatch) in enumerate(zip(report.hypotheses, itertools.cycle(["", "//", "..", "xx"]))):
        left, label = found[:, :i].sum(axis=1), f"H{i + 1}: {plain_text(text, 70)}"
        ax.barh(rows, found[:, i], 0.7, left, color=str(greys[i]), edgecolor="0.2", hatch=hatch, label=label)
        for row in rows[found[:, i] > 0.09]:
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
            ax.text(left[row] + found[row, i] / 2, row, f"{found[row, i]:.3f}", ha="center", va="center", bbox=box)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="posterior probability")
    ax.set_yticks(rows, [method.upper() for method in report])
    return with_legend(ax, 1)


def estimates(report: "jaxbf.Report", *, ax: Axes | None = None) -> Axes:
    """Plot each parameter's posterior median and 95% interval, under the widest hypothesis.

    For a regression these are the slopes and the differences between adjusted means, as in the report's table.
    Ratios get a log axis, and means that would squash their differences are left out. A vertical line marks the value
    under the null hypothesis.

    >>> import jaxbf
    >>> report = jaxbf.analyze(jaxbf.Anova(), {"a": [5.1, 4.4, 6.0], "b": [3.2, 4.1, 3.6]}, methods="fbf")
    >>> len(jaxbf.plots.estimates(report).get_yticklabels())
    3
    """
    if not (shown := report._plotted()):
        raise InputError(f"{type(report.model).__name__} has no parameter to estimate; plot the posteriors instead.")
    ax, (names, *columns) = new_axes(ax, "Posterior medians and 95% intervals"), zip(*shown, strict=True)
    (median, low, high), rows = np.array(columns), np.arange(len(names))
    ax.hlines(rows, low, high, color=INK, linewidth=2)
    ax.plot(median, rows, "o", color=INK, mfc="white", ms=7)
    null = report.model.null_value(len(report.groups))
    is_wide = high.max() > 100 * low.min() and (null is None or null > 0)
    if low.min() > 0 and (is_wide or report.model.plots_ratios()):
        ax.set_xscale("log")
        if high.max() < 1000 * low.min():
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
    if null is not None or low.min() < 0 < high.max():
        ax.axvline(null or 0, color="0.4", linewidth=0.8, zorder=0)
    ax.set_yticks(rows, [plain_text(name, 30) for name in names])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="under the widest hypothesis")
    return ax


def interaction(report: "jaxbf.Report", across: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the cell means with their 95% intervals, with a line for each combination of the other factors.

    ``across`` is the factor on the horizontal axis: by default the last within-subject one, or else the last of all.

    >>> import jaxbf
    >>> table = {"id": [1, 2, 3, 4], "arm": list("aabb"), "pre": [5.1, 4.2, 4.9, 5.5], "post": [5.3, 4.1, 7.0, 7.9]}
    >>> report = jaxbf.analyze(jaxbf.FactorialAnova("y ~ arm * time", subject="id"), table)
    >>> jaxbf.plots.interaction(report).get_xlabel()
    'time'
    """
    model, data = report.model, report._data[1]
    cells = isinstance(model, CrossedFactors) and isinstance(data, list) and model.cell_data(data, report.groups)
    if not cells or not cells.levels:
        raise InputError("This plot needs the observations of a FactorialAnova, an Anova or a RepeatedMeasures.")
    across = [*(cells.cells or cells.levels)][-1] if across is None else across
    if across not in cells.levels:
        raise InputError(f"across is {across!r}; choose one of the factors, {', '.join(cells.levels)}.")
    others, lines = [name for name in cells.levels if name != across], dict[str, list[Any]]()
    for place, (_, *figures) in zip(cells.places(), cells.means(), strict=True):
        label = ", ".join(f"{name} = {cells.levels[name][place[name]]}" for name in others)
        lines.setdefault(label, []).append((place[across], *figures))
    ax = new_axes(ax, "Cell means and 95% intervals")
    for at, (label, points) in enumerate(lines.items()):
        colour, line, marker = style(at)
        x, mean, low, high = np.transpose(sorted(points))
        x = x + (at - (len(lines) - 1) / 2) * min(0.06, 0.4 / len(lines))
        ax.vlines(x, low, high, color=colour, linewidth=1.2)
        ax.plot(x, mean, color=colour, linestyle=line, marker=marker, mfc="white", ms=7, label=legend_text(label))
    ax.set_xticks(range(len(cells.levels[across])), [plain_text(level, 20) for level in cells.levels[across]])
    ax.set(xlabel=plain_text(across), ylabel="mean", xlim=(-0.4, len(cells.levels[across]) - 0.6))
    return with_legend(ax)


def prior_posterior(report: "jaxbf.Report", *, ax: Axes | None = None) -> Axes:
    """Plot the prior and the posterior of the standardised effect δ, under the JZS factor of one or two means.

    The ratio of the two dots at δ = 0 is the Bayes factor against no effect. The bar is the 95% posterior interval.

    >>> import jaxbf
    >>> report = jaxbf.analyze(jaxbf.Anova(), jaxbf.TStatistic(2.45, n=(54, 47)), methods="jzs")
    >>> jaxbf.plots.prior_posterior(report).get_title()
    'δ = 0.44, 95% interval 0.06 to 0.83'
    """
    if not isinstance(report.model, OneEffect) or report.model.effect_regions() is None:
        raise InputError("This plot is for the effect of NormalMean, or of Anova with one or two groups.")
    with own_settings():
        delta, prior, posterior = effect_densities(report.model, report._data[0], float(report["jzs"].scale))
    shares, zero = integrate.cumulative_trapezoid(posterior, delta, initial=0), np.searchsorted(delta, 0)
    least, low, median, high, most = np.interp([1e-4, 0.025, 0.5, 0.975, 1 - 1e-4], shares, delta)
    ax = new_axes(ax, f"δ = {median:.2f}, 95% interval {low:.2f} to {high:.2f}")
    ax.plot(delta, posterior, color=INK, linewidth=2, label="posterior")
    ax.plot(
        delta, prior, color="0.4", linestyle="--", label=plain_text(report.model.jzs_prior(report["jzs"].scale), 50)
    )
    if prior[zero]:
        ax.plot([0, 0], [prior[zero], posterior[zero]], "o", color="black", mfc="0.75", ms=8, label="at δ = 0")
    top, wide = max(prior.max(), posterior.max()), delta[prior > 0.25 * prior.max()]
    ax.plot([low, high], [1.06 * top] * 2, "|-", color=INK, ms=10)
    ends = min(least, wide[0], 0), max(most, wide[-1], 0)
    ax.set(
        xlabel="standardised effect δ",
        ylabel="density",
        ylim=(0, 1.14 * top),
        xlim=ends + np.ptp(ends) * np.array([-0.1, 0.1]),
    )
    return with_legend(ax)


def forest(report: "jaxbf.Report", *, ax: Axes | None = None) -> Axes:
    """Plot each study of a meta-analysis with its 95% interval, and below them the mean effect as a diamond.

    A square's area shows its study's precision. The last line is the interval for the true effect in a new study.

    >>> import jaxbf
    >>> studies = jaxbf.Effects([0.42, 0.18, 0.55], se=[0.15, 0.12, 0.25], names=["Oslo", "Lima", "Pune"])
    >>> jaxbf.plots.forest(jaxbf.analyze(jaxbf.MetaAnalysis(), studies)).get_yticklabels()[0].get_text()
    'Oslo'
    """
    groups = getattr(report, "_data", (None, None))[1]
    if not isinstance(groups, list) or not isinstance(studies := groups[0], Effects):
        raise InputError("This plot takes the report of a MetaAnalysis; for other tests use plots.estimates.")
    (mean, new), count, is_new = report._plotted(), len(studies.se), ax is None
    ax, rows = new_axes(ax, "The studies and their mean effect, with 95% intervals"), np.arange(count)
    if is_new:
        ax.figure.set_figheight(min(1.6 + 0.24 * (count + 3), 16))  # type: ignore[union-attr]
    ax.hlines(rows, studies.estimate - 1.96 * studies.se, studies.estimate + 1.96 * studies.se, color=INK, linewidth=1)
    ax.scatter(studies.estimate, rows, 6 + 70 * (studies.se.min() / studies.se) ** 2, INK, marker="s", zorder=3)
    step = max(1, count / 30)
    below = count - 1 + step * np.array([1.6, 2.8])
    ax.fill(
        [mean.low, mean.median, mean.high, mean.median], below[0] + step * np.array([0, -0.4, 0, 0.4]), color="black"
    )
    ax.plot([new.low, new.high], [below[1]] * 2, "|--", color="black", linewidth=1)
    ax.axvline(0, color="0.4", linewidth=0.8, zorder=0)
    named = rows[:: math.ceil(count / _STUDIES_NAMED)]
    names = [plain_text(studies.names[at], 30) if studies.names else f"study {at + 1}" for at in named]
    ax.set_yticks([*named, *below], [*names, mean.name, new.name])
    ax.set(ylim=(below[1] + 0.7 * step, -0.7 * step), xlabel="effect")
    return ax


def inclusion(subsets: "jaxbf.Subsets", *, ax: Axes | None = None) -> Axes:
    """Plot each term's posterior probability of being in the regression, beside its prior one.

    >>> import jaxbf
    >>> frame = {"y": [1.2, 2.3, 2.8, 4.4, 4.9, 6.3], "x": [1, 2, 3, 4, 5, 6], "z": [3, 1, 4, 1, 5, 2]}
    >>> jaxbf.plots.inclusion(jaxbf.compare_subsets(jaxbf.Regression("y ~ x + z"), frame)).get_title()
    'Inclusion probabilities by the FBF'
    """
    ax, rows = new_axes(ax, f"Inclusion probabilities by the {subsets.method.upper()}"), np.arange(len(subsets.terms))
    ax.barh(rows, subsets.inclusion, 0.7, color="0.75", edgecolor="0.2", label="given the data")
    ax.plot(subsets.prior @ subsets.included, rows, "|", color="black", ms=18, mew=2, label="prior")
    ax.set_yticks(rows, [plain_text(term, 30) for term in subsets.terms])
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="probability that the term is included")
    return with_legend(ax)


def influence(result: "jaxbf.Influence", *, pair: tuple[int, int] = (1, 0), ax: Axes | None = None) -> Axes:
    """Plot what each observation adds to ``log_bf[pair]``, or the derivative if there are no leave-one-out values.

    >>> import jaxbf
    >>> found = jaxbf.influence(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> ax = jaxbf.plots.influence(found)
    """
    ax, (j, i) = new_axes(ax, f"Influence of each observation on the {result.method.upper()}"), pair
    added, name = result.log_bf[j, i] - result.leave_one_out[:, j, i], f"log B{j + 1}{i + 1}"
    by_slope = bool(np.isnan(added).all())
    for group, marker in zip(dict.fromkeys(result.group), itertools.cycle(MARKERS)):
        own = result.group == group
        heights = (result.slope[:, j, i] if by_slope else added)[own]
        face = "white" if marker in "s^" else INK
        ax.plot(result.value[own], heights, marker, color=INK, mfc=face, label=f"group {plain_text(group)}")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(xlabel="observation", ylabel=f"slope of {name}" if by_slope else f"{name} with it, minus without it")
    if result.value.min() > 0 and result.value.max() > 100 * result.value.min():
        ax.set_xscale("log")
    ax.margins(y=0.2)
    mark_directions(ax, *(f"toward H{k + 1}: {result.hypotheses[k]}" for k in (j, i)))
    return with_legend(ax)


def planning(plan: "jaxbf.SampleSizePlan", *, ax: Axes | None = None) -> Axes:
    """Plot the chances of strong and of misleading evidence against the sample size.

    >>> import jaxbf
    >>> plan = jaxbf.plan_sample_size(jaxbf.NormalMean(0), jaxbf.Normal(mean=1), replicates=1000)
    >>> ax = jaxbf.plots.planning(plan)
    """
    ax, found = new_axes(ax, f"Chance that the {plan.method.upper()} reaches {plan.threshold:g}"), plan.to_frame()
    n, truth = found["n"], f"the true {plan.true_hypothesis}"
    ax.fill_between(n, found["strong_low"], found["strong_high"], color="0.8", label="95% Monte Carlo interval")
    ax.plot(n, found["strong"], ".-", color=INK, label=f"for {truth}")
    ax.plot(n, found["misleading"], "--", color="black", label=f"against {truth} (misleading)")
    ax.axhline(plan.probability, color="0.3", linestyle=":", linewidth=1)
    if plan.n is not None:
        ax.plot(plan.n, plan.strong, "o", color="black", mfc="white", ms=9, label=f"planned: n = {plan.n}")
    ax.set(xlabel="n", ylabel="chance of strong evidence", ylim=(-0.03, 1.03))
    return with_legend(ax, 2)


def study(cells: "pd.DataFrame", *, ax: Axes | None = None) -> Axes:
    """Plot how our mean posterior probabilities differ from the published ones, given `jaxbf.reproduce`'s table.

    >>> import jaxbf
    >>> ax = jaxbf.plots.study(jaxbf.reproduce("gamma", replicates=10))
    """
    if "published_mean" not in getattr(cells, "columns", ()):
        raise InputError('This plot takes the table that jaxbf.reproduce returns, such as reproduce("gamma").')
    ax = new_axes(ax, f"Mean posterior probabilities: {plain_text(', '.join(cells['table'].unique()))}")
    for (method, own), marker, face in zip(
        cells.groupby("method", sort=False), MARKERS, itertools.cycle([INK, "white", "0.6"])
    ):
        difference = own["mean"] - own["published_mean"]
        ax.plot(own["published_mean"], difference, marker, color=INK, mfc=face, ms=4.5, mew=0.6, label=method.upper())
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set(xlabel="published", ylabel="ours minus published")
    ax.margins(y=0.2)
    mark_directions(ax, "ours favours the hypothesis more", "ours favours it less")
    return with_legend(ax)


def survival(
    model: Any,
    data: Any,
    *,
    value: Any = None,
    group: Any = None,
    nan_policy: str = "raise",
    ax: Axes | None = None,
    **reading: Any,
) -> Axes:
    """Plot Kaplan-Meier curves with a tick at each censored time, and the model's maximum-likelihood curves.

    Each fitted family has one shape for all groups and a scale for each. The arguments are those of `analyze`.

    >>> import jaxbf
    >>> ax = jaxbf.plots.survival(jaxbf.WeibullShape(), jaxbf.Censored([2, 5, 3, 9], [1, 1, 1, 0]))
    """
    # scipy.stats takes a second to load, and the other plots do not need it.
    from scipy import stats

    checked = check_user_data(model, data, nan_policy, value=value, group=group, **reading)
    if not model.fitted_families or checked.is_summary:
        raise InputError("This plot needs the lifetimes themselves and a model for them, such as WeibullScales().")
    times = [np.asarray(x) for x in checked.data]
    events = checked.events or [np.ones(len(x), bool) for x in times]
    ax, end = new_axes(ax, "Kaplan-Meier estimates and fitted curves"), 1.04 * max(x.max() for x in times)
    first = min(x.min() for x in times)
    is_wide = end > 300 * np.median(np.concatenate(times)) or end > 1e4 * first
    grid = np.geomspace(first / 2, end, 400) if is_wide else np.linspace(0, end, 400)
    lowest = 1.0
    for at, (name, x, seen) in enumerate(zip(checked.names, times, events, strict=True)):
        ink, _, marker = style(at)
        curve = stats.ecdf(stats.CensoredData.right_censored(x, ~seen)).sf
        steps, heights, lowest = curve.quantiles, curve.probabilities, min(lowest, curve.probabilities[-1])
        # A few markers tell the groups apart where colour cannot.
        failures = np.flatnonzero(np.isin(steps, x[seen])) + 1
        ax.plot(
            np.r_[grid[0], steps],
            np.r_[1, heights],
            drawstyle="steps-post",
            color=ink,
            marker=marker,
            markevery=failures[:: math.ceil(len(failures) / 12)].tolist(),
            mfc="white" if marker in "s^" else ink,
            ms=4.5,
            label=f"{legend_text(name, 30)} ({seen.sum():,} of {len(x):,} ended)",
        )
        ticks = np.unique(x[~seen])
        ax.plot(ticks, curve.evaluate(ticks), "|", color=ink, ms=10, mew=1.3)
    if checked.events:
        ax.plot([], [], "|", color="black", ms=10, mew=1.3, label="censored")
    for key, line in zip(model.fitted_families, itertools.cycle(LINES[1:])):
        if (laws := _fit(family := _FAMILIES[key], times, events)) is None:
            warnings.warn(f"No maximum of the {family.title} likelihood was found; it is not drawn.", stacklevel=2)
            continue
        for at, law in enumerate(laws):
            with np.errstate(all="ignore"):
                ax.plot(grid, law.sf(grid), linestyle=line, color=style(at)[0], linewidth=1.1)
        shape = f", shape {laws[0].args[0]:.3g}" if laws[0].args else ""
        ax.plot([], [], linestyle=line, color="black", linewidth=1.1, label=f"{family.title} fit{shape}")
    # Where few units fail, the whole range would flatten the curves.
    bottom = max(0.0, 1 - 1.4 * (1 - lowest))
    ax.set(xscale="log" if is_wide else "linear", xlim=(grid[0], end), ylabel="share surviving")
    ax.set(xlabel=plain_text(value or "time"), ylim=(bottom - 0.03 * (1 - bottom), 1 + 0.03 * (1 - bottom)))
    return with_legend(ax)


# Maximum-likelihood lifetime distributions for plots. No Bayes factor uses them.


class _Family(NamedTuple):
    """A family of lifetime distributions. ``shapes`` turns one positive number into SciPy's shape arguments."""

    title: str
    scipy_name: str
    shapes: Callable[[float], tuple[float, ...]]
    # The starting value of the shape, as a function of the standard deviation of the logs.
    start: Callable[[float], float]


_FAMILIES = {
    "exponential": _Family("exponential", "expon", lambda _: (), lambda _: 1.0),
    "weibull": _Family("Weibull", "weibull_min", lambda shape: (shape,), lambda sd: 1 / sd),
    "gamma": _Family("gamma", "gamma", lambda shape: (shape,), lambda sd: max(1 / sd**2, 1 / sd)),
    "lognormal": _Family("lognormal", "lognorm", lambda shape: (shape,), lambda sd: sd),
    "genexp": _Family("generalized exponential", "exponweib", lambda shape: (shape, 1.0), lambda sd: 1 / sd),
}


def _fit(family: _Family, times: Sequence[np.ndarray], events: Sequence[np.ndarray]) -> list[Any] | None:
    """Return a fitted SciPy distribution for each group, with a common shape, or None if no maximum was found."""
    from scipy import stats

    logs = [np.log(x) for x in times]
    centres = np.array([x.mean() for x in logs])
    spread = float(np.concatenate([x - x.mean() for x in logs]).std()) or 1.0
    group = np.repeat(np.arange(len(times)), [len(x) for x in times])
    rows, weights = np.unique(np.c_[group, np.concatenate(times), np.concatenate(events)], axis=0, return_counts=True)
    group, time, seen, law = rows[:, 0].astype(int), rows[:, 1], rows[:, 2] == 1, getattr(stats, family.scipy_name)

    def parameters(point: np.ndarray) -> tuple[tuple[float, ...], np.ndarray]:
        # Parametrise by medians: they depend far less on the shape than scales do, which keeps the search off a ridge.
        shapes = family.shapes(family.start(spread) * np.exp(point[0]))
        return shapes, np.exp(centres + spread * point[1:]) / law.median(*shapes)

    def loss(point: np.ndarray) -> float:
        shapes, scales = parameters(point)
        total = weights[seen] @ law.logpdf(time[seen], *shapes, scale=scales[group[seen]])
        total += weights[~seen] @ law.logsf(time[~seen], *shapes, scale=scales[group[~seen]])
        return -total / weights[seen].sum() if np.isfinite(total) else 1e100

    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, np.zeros(len(times) + 1), method="BFGS", jac="3-point")
        if not found.success:
            limits = {"xatol": 1e-6, "fatol": 1e-10, "maxfev": 5000}
            found = optimize.minimize(loss, found.x, method="Nelder-Mead", options=limits)
        shapes, scales = parameters(found.x)
    return [law(*shapes, scale=scale) for scale in scales] if found.success and found.fun < 1e100 else None
