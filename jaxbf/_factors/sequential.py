"""The averages over sequential training samples of censored data.

Each sample needs integrals of its own, and how many there are depends on the data. So they are few beside those of
complete data: they are all kept, and whether they are listed or drawn is decided when the program runs.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.sums import batch_max
from jaxbf._factors.kept import Kept, averaged, series_of
from jaxbf._factors.sequential_source import MOST_SLOTS, Group, count_parts, drawn_part, groups_of, listed_part
from jaxbf._factors.tallies import STANDARD_ERRORS
from jaxbf._factors.training import Training
from jaxbf._protocol.mathematics import Lives
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample

# Unless a number of draws is asked for, they go on until the sampling error is about this, which leaves room for
# that of a median, whose standard error is larger by the second factor.
_TARGET, _MEDIAN = 0.018, 1.6
_FEWEST_DRAWS = 2048


class Sequential(NamedTuple):
    """Up to ``listed`` samples all are used. Beyond it ``drawn`` are drawn, or fewer if that is ``enough``."""

    listed: int
    drawn: int
    enough: bool
    order: int
    lanes: int


def average_sequential(
    scope: Sequential, averages: tuple[str, ...], model: Model, sample: Sample, seed: Array
) -> Training:
    groups, (m,) = groups_of(sample), set(model.training_sizes(len(sample.values)))
    counts = lax.stop_gradient(jax.vmap(lambda group: count_parts(group, m))(groups))
    total = counts.prod()
    drawn = total > scope.listed
    wanted, counts = jnp.where(drawn, scope.drawn, total), jnp.where(drawn, 1, counts)
    key = jax.random.wrap_key_data(jnp.stack([seed >> 32, seed]).astype(jnp.uint32), impl="threefry2x32")

    def parts(number: Array, is_drawn: bool) -> Any:
        if is_drawn:
            keys = jax.random.split(jax.random.fold_in(key, number), len(counts))
            return jax.vmap(lambda group, key: drawn_part(group, m, key))(groups, keys)
        ranks = jnp.floor((number + 0.5) / (jnp.cumprod(counts) / counts)) % counts
        return jax.vmap(lambda group, rank: listed_part(group, m, rank))(groups, ranks)

    @jax.checkpoint
    def tile(numbers: Array) -> Kept:
        found = lax.cond(drawn, *(jax.vmap(lambda n, kind=kind: parts(n, kind)) for kind in (True, False)), numbers)  # type: ignore[misc]
        return jax.vmap(lambda part: _marginals(model, groups, part, scope.order))(found)

    def step(moments: Array, start: Array) -> tuple[Array, Any]:
        numbers = start + np.arange(scope.lanes)
        precise = (
            drawn & scope.enough & (start >= _FEWEST_DRAWS) & _is_precise(moments, math.comb(blank.log_m.shape[1], 2))
        )
        active = (numbers < wanted) & ~precise
        found = lax.cond(batch_max(active[0]), tile, lambda _: blank, numbers)
        found = found._replace(usable=found.usable & active, close=found.close & active)
        return _with_tile(moments, lax.stop_gradient(found), model.union, start == 0), (found, active)

    tile = jax.jit(tile)
    blank = jax.tree.map(jnp.zeros_like, tile.eval_shape(np.arange(scope.lanes)))
    moments = jnp.zeros((4, len(_watched(blank, model.union))))
    found = lax.scan(step, moments, jnp.arange(0, max(scope.listed, scope.drawn), scope.lanes))[1]
    found, active = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)

    return averaged(averages, found, model.union, drawn, m > 1, active.sum(), total)


def _marginals(model: Model, groups: Group, part: Any, order: int) -> Kept:
    x, c, q = part[:3]
    fixed = lax.stop_gradient(x)
    gap, top = abs(fixed[:, -1] - fixed[:, 0]), jnp.where(q > 0, lax.stop_gradient(c), -jnp.inf).max(axis=1)
    usable = model.diverges_if_constant == "never" or ((gap > 0) | (top > fixed[:, 0])).any()
    x = x + jnp.where(usable, 0.0, np.arange(x.shape[1]))
    log_m, error, _ = model.censored_marginals(Lives(x, jnp.ones_like(x), c, q), order)
    error = 2 * jnp.max(error) + part.thinned.any() * 2 / MOST_SLOTS
    return Kept(log_m, part.log_weight.sum(), error, jnp.asarray(usable), ((gap > 0) & (gap <= groups.close)).any())


def _watched(tile: Kept, union: Any) -> Array:
    """The log ratios and then, if there is a union, the log shares."""
    return jnp.concatenate([series_of(name, tile, union)[0] for name in ("geometric", "mean")[: 1 + bool(union)]])


def _with_tile(moments: Array, tile: Kept, union: Any, is_first: Array) -> Array:
    """For each watched series: a shift, and the count, sum and sum of squares of its terms."""
    logs, pairs = _watched(tile, union), math.comb(tile.log_m.shape[1], 2)
    shift = jnp.where(is_first, jnp.where(tile.usable, logs, -700).max(axis=1), moments[0])
    is_ratio = (np.arange(len(logs)) < pairs)[:, None]
    terms = jnp.where(is_ratio, logs, jnp.exp(jnp.minimum(logs - shift[:, None], 300)))
    sums = jnp.stack([jnp.where(tile.usable, terms**power, 0).sum(axis=1) for power in range(3)])
    return jnp.concatenate([shift[None], moments[1:] + sums])


def _is_precise(moments: Array, pairs: int) -> Array:
    _, count, first, second = moments
    spread = jnp.sqrt(jnp.maximum(second / count - (first / count) ** 2, 0))
    # Two shares enter a factor, unless one is that of the encompassing model.
    shares = (spread * count / first)[pairs:].max(initial=0) * min(len(spread) - pairs, 2)
    return STANDARD_ERRORS * jnp.maximum(_MEDIAN * spread[:pairs].max(), shares) <= _TARGET * jnp.sqrt(count[0])
