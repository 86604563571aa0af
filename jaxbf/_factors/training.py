"""One pass over the training samples, serving the arithmetic, geometric and median corrections."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._factors import selection
from jaxbf._factors.blocks import block_source
from jaxbf._factors.plan import Plan
from jaxbf._factors.terms import Sums, Terms, moments, pairs
from jaxbf._models.protocol import Model
from jaxbf._numerics.fusion import in_sub_batches
from jaxbf._sample import Sample

AVERAGES = {"aibf": "mean", "eibf": "mean", "gibf": "geometric", "mibf": "median"}
STANDARD_ERRORS = 4.0
_PILOT = 256


class Correction(NamedTuple):
    """The log of an average of the ratios for each pair of hypotheses, and what sampling adds to its error.

    ``error`` is what quadrature adds, where the largest error of a sample would overstate it.
    """

    log_value: Array
    sampling_error: Array
    effective_count: Array
    error: Array | None = None


class Training(NamedTuple):
    """``middle`` holds the logs of the two middle ratios, by which a derivative finds them again."""

    corrections: dict[str, Correction]
    error: Array
    used: Array
    left_out: Array
    middle: Array | None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def average_ratios(
    plan: Plan, averages: tuple[str, ...], model: Model, sample: Sample, statistics: Any, seed: Array
) -> Training:
    """The named averages of m_i / m_j over the training samples."""
    run: Callable[..., Training] = functools.partial(_pass, plan, averages, None)
    if plan.layout.batch is not None:
        run = in_sub_batches(run, plan.footprint, plan.layout.batch)
    return run(model, sample, statistics, seed)


@average_ratios.defjvp
def _average_ratios_jvp(plan: Plan, averages: tuple[str, ...], primals: Any, tangents: Any) -> tuple[Any, Any]:
    # A custom batching rule cannot be transposed, so derivatives take the plain route.
    result = average_ratios(plan, averages, *primals)
    middle = lax.stop_gradient(result.middle)
    return result, jax.jvp(functools.partial(_pass, plan, averages, middle), primals, tangents)[1]


def _pass(
    plan: Plan,
    averages: tuple[str, ...],
    middle: Array | None,
    model: Model,
    sample: Sample,
    statistics: Any,
    seed: Array,
) -> Training:
    source = block_source(model, sample, statistics, seed, plan)
    searching = "median" in averages and middle is None
    kinds = []

    def terms_of(number: Array) -> Terms:
        return Terms(model, statistics, source(number), plan.block_shape)

    def visit(number: Array) -> dict[str, Any]:
        block = source(number)
        terms = Terms(model, statistics, block, plan.block_shape)
        kinds.append(terms.logs)
        found = {"count": terms.count, "error": terms.error, "scale": terms.log_scale, "share": block.usable_share}
        if "mean" in averages:
            found["shares"] = terms.shares(plan.subsampled)
        if "geometric" in averages:
            found["logs"] = jnp.array([moments(logs, plan.subsampled) for logs in terms.log_ratios()])
        if terms.slack is not None:
            found["slack"] = jnp.broadcast_to(terms.slack, plan.block_shape).sum()
            found["raised"] = terms.shares(False, terms.slack) if "mean" in averages else None
        if searching:
            # A NaN sorts to one end, where it would move the median without a trace.
            found["error"] = jnp.where(terms.has_nan(), jnp.nan, terms.error)
            rows = terms.rows()
            found["rows"] = rows if plan.visited * len(rows) <= plan.layout.stored else None
            found["pilot"] = None if found["rows"] is not None else _pilot(rows)
        elif middle is not None:
            found["near"] = _near_middle(terms, middle)
        return found

    found = _over_blocks(jax.checkpoint(visit), plan)
    used, scale = found["count"].sum(), found["scale"][0]
    count = jnp.maximum(used, 1)
    corrections = {}
    if "mean" in averages:
        corrections["mean"] = _mean(found["shares"], count, plan)
    if "geometric" in averages:
        mean, square = found["logs"].sum(0).T / count
        corrections["geometric"] = Correction(mean + scale, _sampling_error(square - mean**2, count, plan), count)
    if searching:
        middle, spread = _search(found, lambda number: terms_of(number).rows(), used, plan, kinds[0])
        corrections["median"] = Correction(_log_midpoint(middle) + scale, spread, count)
    elif middle is not None:
        total, number = jnp.moveaxis(found["near"].sum(0), -1, 0)
        again = total / jnp.where(used > 0, number, 1)
        corrections["median"] = Correction(_log_midpoint(again) + scale, jnp.zeros(len(middle)), count)
    if model.rough_training:
        corrections, middle = _with_weighted_errors(corrections, middle, found, count, searching)
    return Training(corrections, found["error"].max().astype(float), used, _left_out(found, plan), middle)


def _with_weighted_errors(
    corrections: dict[str, Correction], middle: Array | None, found: dict[str, Any], count: Array, searched: bool
) -> tuple[dict[str, Correction], Array | None]:
    """How far each average moves when every sample errs in the same direction."""
    errors = {"geometric": found["slack"].sum() / count, "median": jnp.zeros(())}
    if "mean" in corrections:
        raised, plain = (jax.nn.logsumexp(s.shift, 0, s.first) for s in (found["raised"], found["shares"]))
        j, i = np.transpose(pairs(len(plain)))
        errors["mean"] = (raised - plain)[i] + (raised - plain)[j]
    if searched and middle is not None:
        value, sampling_error, _, _ = corrections["median"]
        value, high, low = jnp.split(value, 3)
        corrections = corrections | {"median": Correction(value, sampling_error[: len(value)], count)}
        errors["median"], middle = jnp.maximum(high - value, value - low), middle[: len(value)]
    return {
        name: c._replace(error=jnp.broadcast_to(errors[name], c.log_value.shape)) for name, c in corrections.items()
    }, middle


def _over_blocks(function: Callable[[Array], Any], plan: Plan) -> Any:
    if plan.blocks == 1:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(jnp.zeros((), jnp.int64)))
    return lax.map(function, jnp.arange(plan.blocks))


def _left_out(found: dict[str, Any], plan: Plan) -> Array:
    if not plan.subsampled:
        return plan.total - found["count"].sum().astype(float)
    joined = jnp.maximum(jnp.round(found["share"].min(1) * plan.rows).sum(), 1)
    left_share = 1 - found["share"].mean(0).prod() * found["count"].sum() / joined
    return jnp.where(left_share > 0, jnp.round(plan.total * left_share), 0.0)


def _sampling_error(variance: Array, count: Array, plan: Plan) -> Array:
    if not plan.subsampled:
        return jnp.zeros_like(variance)
    return STANDARD_ERRORS * jnp.sqrt(lax.stop_gradient(jnp.maximum(variance, 0.0)) / count)


def _mean(sums: Sums, count: Array, plan: Plan) -> Correction:
    shift = sums.shift.max(0)
    weight = jnp.exp(sums.shift - shift)
    first, second = (sums.first * weight).sum(0), (sums.second * weight**2).sum(0)
    effective = lax.stop_gradient(first**2 / second if plan.subsampled else jnp.full_like(first, count))
    log_sum, error = shift + jnp.log(first), _sampling_error(count / effective - 1, count, plan)
    j, i = np.transpose(pairs(len(first)))
    return Correction(log_sum[i] - log_sum[j], error[i] + error[j], effective.min())


def _log_midpoint(middle: Array) -> Array:
    return jnp.logaddexp(middle[:, 0], middle[:, 1]) - np.log(2)


def _pilot(values: Array) -> Array:
    """A fixed scatter of values along the last axis, for a first guess."""
    if values.shape[-1] <= _PILOT:
        return values
    return values[..., np.random.default_rng(0).integers(values.shape[-1], size=_PILOT)]


def _search(
    found: dict[str, Any], rows_of: Callable[[Array], Array], used: Array, plan: Plan, logs: bool
) -> tuple[Array, Array]:
    """The logs of the two middle ratios for each pair of hypotheses, and the median's sampling error."""
    stored = found["rows"] is not None
    rows = jnp.moveaxis(found["rows" if stored else "pilot"], 1, 0)
    rows = rows.reshape(len(rows), -1)
    # A random subset also needs the ranks that bound the median's confidence interval.
    reach = jnp.ceil(0.5 * STANDARD_ERRORS * jnp.sqrt(used)).astype(used.dtype)
    ranks = (used - 1) // 2 + reach * np.array([0, -1, 1] if plan.subsampled else [0])
    ranks = jnp.minimum(jnp.clip(ranks, 0, used - 1) + plan.visited - used, plan.visited - 1)

    def as_log(value: Array) -> Array:
        return value.astype(float) if logs else jnp.log(value.astype(float))

    def search_pair(pair: Array | int, row: Array) -> Array:
        def split_at(threshold: Array) -> selection.Split:
            if stored:
                return selection.split(row, threshold, logs)
            return selection.merge(_over_blocks(lambda n: selection.split(rows_of(n)[pair], threshold, logs), plan))

        values = _pilot(row)
        pilot = as_log(values)
        finite = jnp.isfinite(pilot)
        guess = jnp.nan_to_num(jnp.mean(pilot, where=finite))
        spacing = 3 * jnp.nan_to_num(jnp.mean(jnp.abs(pilot - guess), where=finite)) / jnp.maximum(used, 1)

        def find(rank: Array) -> Array:
            ends = selection.select(split_at, rank, plan.visited, guess.astype(values.dtype), spacing, logs)
            return as_log(jnp.stack(ends))

        return lax.map(find, ranks) if plan.subsampled else find(ranks[0])[None]

    ends = jax.vmap(search_pair)(jnp.arange(len(rows)), rows) if len(rows) > 1 else search_pair(0, rows[0])[None]
    middle = jnp.where(used % 2 == 0, ends[:, 0], ends[:, 0, :1])
    spread = jnp.abs(ends[:, :, 0] - ends[:, :1, 0]).max(1)
    return jnp.where(used > 0, middle, 0.0), spread


def _near_middle(terms: Terms, middle: Array) -> Array:
    """The sum and the number of the log ratios that equal each middle one, up to rounding."""

    def near(logs: Array, target: Array) -> Array:
        slack = 2**15 * jnp.finfo(logs.dtype).eps * (1 + jnp.abs(target))
        chosen = terms.usable & (jnp.abs(logs - target) <= slack)
        return jnp.stack([jnp.where(chosen, logs, 0).sum(), chosen.sum()])

    return jnp.array([[near(logs, end) for end in ends] for logs, ends in zip(terms.log_ratios(), middle, strict=True)])
