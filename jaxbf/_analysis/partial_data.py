"""The evidence in parts of the data: without each observation, as the data come in, and in a replication."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxbf._analysis.curves import curve_frame
from jaxbf._analysis.stopping import StopAt, check_stop, decided, is_enough, weakest
from jaxbf._arguments import check_count
from jaxbf._checks import Checked, check_user_data
from jaxbf._display import Block, Heading, Printable, Table, factor_columns, from_log, hypothesis_table
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.settings import in_float64
from jaxbf._errors import InputError, Status
from jaxbf._factors import core
from jaxbf._factors.availability import FRACTIONAL, INTRINSIC, why_unavailable
from jaxbf._factors.fractions import check_fraction
from jaxbf._factors.methods import jzs
from jaxbf._factors.problem import Problem, raise_or_warn
from jaxbf._families.jzs import OneEffect, with_effect_prior
from jaxbf._inputs.published import FromT
from jaxbf._protocol.mathematics import fewest_values
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import NormalSummary
from jaxbf._result import BayesFactors, as_matrices, pairs
from jaxbf._training.sampling import Options

# The evidence in parts of the data: without each observation, and as the data come in.

if TYPE_CHECKING:
    import pandas as pd

# The evaluation of one method on a part of a data set.


def _require_raw(checked: Checked) -> Checked:
    if checked.is_summary:
        raise InputError("This needs the observations themselves; summary statistics do not hold them.")
    return checked


def _on_part(whole: Problem, rows: list[Any], method: str, b: Any) -> tuple[Any, Any, int]:
    """Return log B, its error and its status for these rows of each group. A part without a result gives NaN."""
    model, sizes = whole.model, np.array(list(map(len, rows)))
    if (sizes < fewest_values(model, len(sizes))).any() or why_unavailable(model, method, sizes):
        return np.nan, np.nan, Status.TOO_FEW_VALUES
    part = whole.part(rows)
    if part.checked.events and (part.checked.informative < model.training_sizes(len(sizes))).any():
        return np.nan, np.nan, Status.TOO_FEW_EVENTS
    if method in FRACTIONAL and not _has_fraction(model, part.checked.informative, b):
        return np.nan, np.nan, Status.BAD_FRACTION
    result = part.evaluate((method,), b)[method]
    return np.asarray(result.log_bf), np.asarray(result.error), int(result.status)


def _has_fraction(model: Model, n: np.ndarray, b: Any) -> bool:
    try:
        check_fraction(model, n, b)
    except InputError:
        return False
    return True


# The influence of each observation on a Bayes factor.

_MOST_LEFT_OUT = 20_000
_ROWS_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False)
class Influence(Printable):
    """The result of `influence`. Axis 0 of each array but ``log_bf`` runs over the observations, group by group.

    Attributes:
        log_bf: The result for all the data, shape (q, q).
        group, position, value: Each observation's group, its place there from 0, and its value.
        slope: The derivative of ``log_bf`` with respect to the observation.
        leave_one_out: ``log_bf`` without it; NaN where that does not exist or was not asked for.
        error, status: Those of ``leave_one_out``.
        method: As given.
        hypotheses: The hypotheses in words.

    >>> import jaxbf
    >>> found = jaxbf.influence(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> found.slope.shape
    (7, 2, 2)
    """

    log_bf: np.ndarray
    group: np.ndarray
    position: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    leave_one_out: np.ndarray
    error: np.ndarray
    status: np.ndarray
    method: str
    hypotheses: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each observation."""
        columns = {"group": self.group, "position": self.position, "value": self.value}
        for j, i in pairs(len(self.hypotheses)):
            name = f"log_B{j + 1}{i + 1}"
            columns |= {f"{name}_slope": self.slope[:, j, i], f"{name}_without": self.leave_one_out[:, j, i]}
        return curve_frame(columns, self.error, self.status)

    def _blocks(self) -> list[Block]:
        change = np.nan_to_num(abs(self.leave_one_out - self.log_bf))
        size = (change if change.any() else abs(self.slope)).reshape(len(change), -1)
        rows = np.argsort(-size.max(axis=1))[:_ROWS_SHOWN]
        # Each observation is shown with the pair of hypotheses whose factor it moves most.
        i, j = np.sort(np.divmod(size[rows].argmax(axis=1), len(self.log_bf)), axis=0)
        columns: dict[str, Any] = {
            "group": self.group[rows],
            "position": map(str, self.position[rows]),
            "value": [f"{value:.6g}" for value in self.value[rows]],
            "Bayes factor of": map("H{} against H{}".format, j + 1, i + 1),
            "B": map(from_log, self.log_bf[j, i]),
            "B without it": map(from_log, self.leave_one_out[rows, j, i]),
            "slope of log B": [f"{slope:.3g}" for slope in self.slope[rows, j, i]],
        }
        missing = np.count_nonzero(self.status[np.isnan(self.leave_one_out[:, 1, 0])])
        return [
            Heading(f"The observations that most influence the {self.method.upper()}"),
            hypothesis_table(self.hypotheses),
            Table.of(columns, "lrrlrrr"),
            f"For {missing} observations the rest of the data give no result; see status." if missing else "",
        ]


def _derivatives(model: Model, sample: Sample, method: core.Method) -> tuple[Array, core.Factor]:
    def log_bf(values: Array) -> tuple[Array, core.Factor]:
        prepared = core.prepare(model, replace(sample, values=values))
        factor = core.single(model, prepared, method)
        return factor.log_bf[np.tril_indices(len(factor.log_bf), -1)], factor

    return jax.jacrev(log_bf, has_aux=True)(sample.values)


_compiled = CachedJit(_derivatives)


@in_float64
def influence(
    model: Model,
    data: Any,
    *,
    value: Any = None,
    group: Any = None,
    paired: Any = False,
    method: str | None = None,
    b: Any = None,
    leave_one_out: bool = True,
    nan_policy: str = "raise",
    order: int | None = None,
    scale: Any = None,
    effect_prior: Any = None,
    **reading: Any,
) -> Influence:
    """Return the derivative of log B with respect to each observation, and log B without that observation.

    The other arguments are those of `analyze`. A leave-one-out value is exactly what ``method`` gives for the
    remaining data, so a named or default ``b`` follows their size. Of matched columns the whole row is left out.

    >>> import jaxbf
    >>> found = jaxbf.influence(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> found.slope[:, 1, 0].round(2)
    array([-0.09,  0.2 , -0.59,  0.48, -0.02,  0.41, -0.38])
    """
    model = with_effect_prior(model, effect_prior, scale)
    checked = _require_raw(check_user_data(model, data, nan_policy, paired, value=value, group=group, **reading))
    if leave_one_out and checked.n.sum() > _MOST_LEFT_OUT:
        raise InputError(f"Leave-one-out is limited to {_MOST_LEFT_OUT:,} observations; pass leave_one_out=False.")
    problem = Problem(checked, Options(order, scale=scale))
    sample, chosen = problem.data, problem.method(method, b)
    (lower, whole), method = jax.device_get(_compiled(problem.model, sample, chosen)), chosen.name
    raise_or_warn(whole.status, f"The {method.upper()}")
    groups, positions = np.nonzero(sample.mask)
    slope = as_matrices(lower[:, groups, positions].T)

    without, error, status = (np.full_like(slope, np.nan), np.full_like(slope, np.nan), np.zeros(len(slope), np.int32))
    for row, (own, position) in enumerate(zip(groups, positions, strict=True) if leave_one_out else ()):
        loses = [index == own or checked.model.data_kind.shares_rows for index in range(len(checked.sizes))]
        rest = [np.delete(np.arange(n), position if lost else []) for lost, n in zip(loses, checked.sizes, strict=True)]
        without[row], error[row], status[row] = _on_part(problem, rest, method, b)
    names, values = np.array(checked.names, dtype=object)[groups], np.concatenate(checked.data)
    hypotheses = checked.model.hypotheses(checked.names)
    return Influence(whole.log_bf, names, positions, values, slope, without, error, status, method, hypotheses)


# The evidence as the data come in.

_LOOKS_SHOWN = 8


@dataclass(frozen=True, repr=False, eq=False)
class Accumulation(Printable):
    """The result of `accumulate`. Axis 0 of every array runs over the steps.

    Attributes:
        n: Observations so far.
        sizes: Observations so far in each group.
        log_bf, error, status: As in `BayesFactors`; NaN and a status where the data so far give no result.
        method: As given.
        hypotheses: The hypotheses in words.
        stopped_at, decision: With a stopping rule, the first group's size at the last look, and the index of the
            hypothesis that the rule stopped for, or -1 if it did not. Without a rule they are None.

    >>> import jaxbf
    >>> found = jaxbf.accumulate(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> found.n.tolist()
    [4, 5, 6, 7]
    """

    n: np.ndarray
    sizes: np.ndarray
    log_bf: np.ndarray
    error: np.ndarray
    status: np.ndarray
    method: str
    hypotheses: tuple[str, ...]
    stopped_at: int | None = None
    decision: int | None = None

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each step."""
        columns = {"n": self.n, "sizes": list(map(tuple, self.sizes.tolist()))}
        columns |= {f"log_B{j + 1}{i + 1}": self.log_bf[:, j, i] for j, i in pairs(len(self.hypotheses))}
        return curve_frame(columns, self.error, self.status)

    def _verdict(self) -> str:
        if self.decision is None:
            return ""
        by_group = f" ({' + '.join(map(str, self.sizes[-1]))})" * (self.sizes.shape[1] > 1)
        sizes = f"{self.n[-1]:,} observations{by_group}"
        if self.decision < 0:
            return f"The rule has not stopped after {sizes}."
        return f"The rule stops after {sizes}, in favour of H{self.decision + 1}. Later data were not used."

    def _blocks(self) -> list[Block]:
        steps = _spread(len(self.n) - 1, _LOOKS_SHOWN)
        columns = {"n": map(str, self.n[steps]), **factor_columns(self.log_bf[steps], pairs(len(self.hypotheses)))}
        return [
            Heading(f"The {self.method.upper()} as the data accumulate"),
            self._verdict(),
            hypothesis_table(self.hypotheses),
            Table.of(columns, "r" * len(columns)),
        ]


def _spread(last: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(last, 0, min(most, last + 1)).round().astype(int))


@in_float64
def accumulate(
    model: Model,
    data: Any,
    *,
    value: Any = None,
    group: Any = None,
    paired: Any = False,
    method: str | None = None,
    b: Any = None,
    steps: int | None = None,
    nan_policy: str = "raise",
    order: int | None = None,
    arrival: str = "proportional",
    stop: StopAt | None = None,
    scale: Any = None,
    effect_prior: Any = None,
    **reading: Any,
) -> Accumulation:
    """Return the Bayes factors of the first observations, from a minimal training sample up to all the data.

    Args:
        arrival: "proportional" lets the groups grow in proportion to their sizes, each in its own order. "rows" takes
            the rows of a frame or a file in their order, as a real trial saw them.
        stop: A `StopAt` rule, which sets the looks. The result then ends where the rule stops.
        steps: Without a rule, the most sample sizes to try: by default 200, and 10 for the intrinsic factors.
        method: One Bayes factor: by default the FBF, or the JZS factor if there is an ``effect_prior`` or no FBF.
        model, data, b: As in `analyze`, like the other arguments.

    >>> import jaxbf
    >>> found = jaxbf.accumulate(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> found.log_bf[:, 1, 0].round(2)
    array([ 0.  , -0.1 , -0.2 , -0.31])
    """
    model = with_effect_prior(model, effect_prior, scale)
    checked = _require_raw(check_user_data(model, data, nan_policy, paired, value=value, group=group, **reading))
    problem = Problem(checked, Options(order, scale=scale))
    method = problem.method(method, b).name
    if arrival not in ("proportional", "rows"):
        raise InputError(f'arrival must be "proportional" or "rows", not {arrival!r}.')
    if check_stop(stop) and steps is not None:
        raise InputError("A stopping rule sets the looks by its start and every; omit steps.")
    sizes = _by_rows(checked) if arrival == "rows" else _in_proportion(checked)
    if stop is None:
        steps = check_count((10 if method in INTRINSIC else 200) if steps is None else steps, "steps")
        sizes = sizes[_spread(len(sizes) - 1, steps)]
    elif arrival == "rows":
        sizes = _looks(sizes, stop, checked.model)
    else:
        sizes = np.array(stop._looks(checked.model, checked.sizes))

    hypotheses = checked.model.hypotheses(checked.names)
    log_bf, error = np.empty((2, len(sizes), len(hypotheses), len(hypotheses)))
    status, decision = np.empty(len(sizes), np.int32), None
    for step, row in enumerate(sizes):
        log_bf[step], error[step], status[step] = _on_part(problem, list(map(np.arange, row)), method, b)
        if stop and (decision := int(decided(weakest(log_bf[step]), np.log(stop._thresholds(len(hypotheses)))))) >= 0:
            seen = slice(step + 1)
            sizes, log_bf, error, status = sizes[seen], log_bf[seen], error[seen], status[seen]
            break
    raise_or_warn(status[-1], f"The {method.upper()}")
    stopped_at = int(sizes[-1, 0]) if stop else None
    return Accumulation(sizes.sum(axis=1), sizes, log_bf, error, status, method, hypotheses, stopped_at, decision)


def _in_proportion(checked: Checked) -> np.ndarray:
    """Return the groups' sizes after each observation, if they grow in proportion."""
    first = fewest_values(checked.model, len(checked.names))
    if checked.model.data_kind.shares_rows:
        return np.arange(first[0], checked.sizes[0] + 1)[:, None] * np.ones(len(first), int)
    turns = [np.arange(start + 1, size + 1) / size for start, size in zip(first, checked.sizes, strict=True)]
    arrivals = np.repeat(np.arange(len(turns)), list(map(len, turns)))[np.argsort(np.concatenate(turns), kind="stable")]
    return np.vstack([first, arrivals[:, None] == np.arange(len(first))]).cumsum(axis=0)


def _by_rows(checked: Checked) -> np.ndarray:
    """Return the groups' sizes after each row of the table, from the first at which every group has enough values."""
    is_one_series = len(checked.sizes) == 1 or checked.model.data_kind.shares_rows
    rows = checked.table_rows or ([np.arange(checked.sizes[0])] * len(checked.sizes) if is_one_series else None)
    if rows is None:
        raise InputError(
            'arrival="rows" needs the order in which the groups\' values came, which separate arrays do not hold. Pass '
            "a frame or a file with a row for each observation, and name its columns with value= and group=."
        )
    every = np.unique(np.concatenate(rows))
    sizes = np.transpose([np.searchsorted(own, every, side="right") for own in rows])
    return sizes[(sizes >= fewest_values(checked.model, len(rows))).all(axis=1)]


def _looks(sizes: np.ndarray, stop: StopAt, model: Model) -> np.ndarray:
    """Return those of the sizes at which the rule looks. The last look has all the data."""
    usable = sizes[next((at for at, row in enumerate(sizes) if is_enough(model, row)), len(sizes) - 1) :]
    start = stop.start or usable[0, 0]
    due = np.searchsorted(usable[:, 0], np.arange(start, usable[-1, 0] + 1, stop.every))
    chosen = np.flatnonzero(usable[:, 0] >= start) if stop.every == 1 else due
    return usable[np.unique([*chosen, len(usable) - 1])]


# The evidence that a replication adds to an original study.


@in_float64
def replication(
    model: Model,
    original: Any,
    repeat: Any,
    *,
    scale: Any = None,
    effect_prior: Any = None,
    nan_policy: str = "raise",
    **reading: Any,
) -> BayesFactors:
    """Return a replication's Bayes factors, under the posterior that the original study leaves to each hypothesis.

    They are the JZS factors of both studies together, over those of the original. So the two must measure on one
    scale. If they do not, give each as a `TStatistic`: they are then pooled with the same grand mean and variance.

    Args:
        model: A `NormalMean`, or an `Anova` of one or two groups.
        original, repeat: The data of the two studies, each in any form that `analyze` takes.
        scale, effect_prior: The prior before the original study, as in `jzs`.
        nan_policy, **reading: As in `analyze`, for both studies.

    >>> import jaxbf
    >>> first, second = jaxbf.TStatistic(2.8, n=(20, 20)), jaxbf.TStatistic(0.4, n=(80, 80))
    >>> print(f"{jaxbf.replication(jaxbf.Anova(), first, second).log_bf[1, 0]:.2f}")
    -2.46

    References:
        Ly, Etz, Marsman and Wagenmakers (2019).
    """
    first, second = (check_user_data(model, data, nan_policy, **reading) for data in (original, repeat))
    if not isinstance(first.model, OneEffect) or len(first.names) > 2:
        raise InputError("A replication's factor is for NormalMean, and for Anova with one or two groups.")
    if isinstance(first.data, FromT) != isinstance(second.data, FromT):
        raise InputError("A t statistic does not say in what unit the other study is; give both as a TStatistic.")
    if set(first.names) != set(second.names):
        raise InputError(
            f"The original has the groups {', '.join(first.names)}, and the replication {', '.join(second.names)}. "
            "Give them the same labels."
        )
    order = list(map(second.names.index, first.names))
    n, means, squares = np.stack([_moments(first), _moments(second)[:, order]], axis=1)
    mean = means[0] + n[1] * (means[1] - means[0]) / n.sum(axis=0)
    pooled = (squares + n * (means - mean) ** 2).sum(axis=0) / (n.sum(axis=0) - 1)
    alone = NormalSummary(n[0], means[0], squares[0] / np.maximum(n[0] - 1, 1), first.names)
    before, after = (
        jzs(first.model, data, scale, effect_prior=effect_prior)
        for data in (alone, NormalSummary(n.sum(axis=0), mean, pooled, first.names))
    )
    figures = after.log_bf - before.log_bf, after.error + before.error, after.status | before.status
    return BayesFactors(*figures, omitted=first.omitted + second.omitted, method="jzs", scale=after.scale)


def _moments(checked: Checked) -> np.ndarray:
    """Return the rows of the groups' sizes, means and sums of squares."""
    if not checked.is_summary:
        return np.transpose([(len(x), x.mean(), len(x) * x.var()) for x in checked.data])
    n, means, variances = checked.data.n, checked.data.mean, checked.data.variance
    is_centred = isinstance(checked.data, FromT) and len(n) == 2
    return np.array([n, means - is_centred * (n @ means) / n.sum(), (n - 1) * variances])
