"""The averages over sequential training samples of censored data.

Each sample needs integrals of its own, and how many there are depends on the data. So they are few beside those of
complete data: they are all kept, and whether they are listed or drawn is decided when the program runs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.layout import power_of_two
from jaxbf._engine.sums import batch_max
from jaxbf._factors.kept import Kept, averaged
from jaxbf._factors.sequential_source import (
    MOST_SLOTS,
    Group,
    Part,
    count_parts,
    count_slots,
    drawn_part,
    groups_of,
    listed_part,
)
from jaxbf._factors.training import Training
from jaxbf._numerics.quasirandom import BATCHES, even_uniforms
from jaxbf._protocol.lives import count_in_use
from jaxbf._protocol.mathematics import Lives
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample

# Unless a number of draws is asked for, they are doubled until the sampling error is at most this.
_TARGET, _FEWEST_DRAWS = 0.019, 4096
# Samples are made in blocks of at most this many, and of about this many slots.
_BLOCK, _BLOCK_SLOTS = 2048, 1 << 18


class Sequential(NamedTuple):
    """Up to ``listed`` samples all are used. Beyond it ``drawn`` are drawn, or fewer if that is ``enough``.

    Drawn samples need few digits, and so have an order of their own.
    """

    listed: int
    drawn: int
    enough: bool
    order: int
    drawn_order: int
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

    def parts(number: Array, is_drawn: bool) -> Part:
        if is_drawn:
            uniforms = even_uniforms(key, number, (2 * m + slots) * len(counts)).reshape(-1, len(counts))
            return jax.vmap(lambda group, own: drawn_part(group, m, own))(groups, uniforms.T)
        ranks = jnp.floor((number + 0.5) / (jnp.cumprod(counts) / counts)) % counts
        return jax.vmap(lambda group, rank: listed_part(group, m, rank))(groups, ranks)

    def marginals(part: Part) -> Kept:
        rough, fine = (functools.partial(_marginals, model, groups, order=n) for n in (scope.drawn_order, scope.order))
        return fine(part) if scope.drawn_order == scope.order else lax.cond(drawn, rough, fine, part)

    @jax.jit
    @jax.checkpoint
    def block(numbers: Array) -> Kept:
        found = lax.cond(drawn, *(jax.vmap(lambda n, kind=kind: parts(n, kind)) for kind in (True, False)), numbers)  # type: ignore[misc]
        return _in_tiles(marginals, found, numbers < wanted, scope.lanes)

    def step(state: tuple[Kept, Array], start: Array) -> tuple[Any, Any]:
        so_far, precise = state
        active = (start + np.arange(size) < wanted) & ~precise
        found = lax.cond(batch_max(active[0]), block, lambda _: blank, start + np.arange(size))
        found = found._replace(usable=found.usable & active, close=found.close & active)
        if may_stop:
            update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            so_far, end = jax.tree.map(update, so_far, lax.stop_gradient(found)), start + size
            is_due = drawn & active[0] & (end >= _FEWEST_DRAWS) & (end & (end - 1) == 0)
            precise |= is_due & lax.cond(batch_max(is_due), lambda: _is_precise(so_far, model.union), lambda: False)
        return (so_far, precise), (found, active)

    slots, most = count_slots(groups), max(scope.listed, scope.drawn)
    size = max(power_of_two(min(_BLOCK, most, _BLOCK_SLOTS // (slots * len(counts)))), BATCHES, scope.lanes)
    starts, may_stop = jnp.arange(0, most, size), scope.enough and scope.drawn > _FEWEST_DRAWS
    blank = jax.tree.map(jnp.zeros_like, block.eval_shape(np.arange(size)))
    so_far = jax.tree.map(lambda leaf: jnp.zeros((len(starts) * size * may_stop, *leaf.shape[1:]), leaf.dtype), blank)
    found, active = jax.tree.map(_joined, lax.scan(step, (so_far, jnp.array(False)), starts)[1])
    return averaged(averages, found, model.union, drawn, m > 1, active.sum(), total, batches=BATCHES)


def _joined(leaf: Array) -> Array:
    return leaf.reshape(-1, *leaf.shape[2:])


def _in_tiles(marginals: Callable[[Part], Kept], parts: Part, active: Array, lanes: int) -> Kept:
    """A tile costs as much as its longest sample, so those of like length go together."""
    tile = jax.jit(jax.checkpoint(jax.vmap(marginals)))
    order = jnp.argsort(jnp.where(active, count_in_use(parts.q).sum(axis=1), parts.q[0].size + 1))
    tiles, active = jax.tree.map(lambda leaf: leaf[order].reshape(-1, lanes, *leaf.shape[1:]), (parts, active))
    blank = jax.tree.map(jnp.zeros_like, tile.eval_shape(jax.tree.map(lambda leaf: leaf[0], tiles)))
    found = lax.map(lambda row: lax.cond(batch_max(row[1]), tile, lambda _: blank, row[0]), (tiles, active[:, 0]))
    return jax.tree.map(lambda leaf: _joined(leaf)[jnp.argsort(order)], found)


def _marginals(model: Model, groups: Group, part: Any, order: int) -> Kept:
    x, c, q = part[:3]
    fixed = lax.stop_gradient(x)
    gap, top = abs(fixed[:, -1] - fixed[:, 0]), jnp.where(q > 0, lax.stop_gradient(c), -jnp.inf).max(axis=1)
    usable = model.diverges_if_constant == "never" or ((gap > 0) | (top > fixed[:, 0])).any()
    x = x + jnp.where(usable, 0.0, np.arange(x.shape[1]))
    log_m, error, _ = model.censored_marginals(Lives(x, jnp.ones_like(x), c, q), order)
    error = 2 * jnp.max(error) + part.thinned.any() * 2 / MOST_SLOTS
    return Kept(log_m, part.log_weight.sum(), error, jnp.asarray(usable), ((gap > 0) & (gap <= groups.close)).any())


def _is_precise(found: Kept, union: Any) -> Array:
    """By every average, so that a result does not depend on which others were asked for."""
    averages = ("geometric", "median", "mean")[: 2 + bool(union)]
    corrections = averaged(averages, found, union, True, False, 1, 1, batches=BATCHES).corrections
    return jnp.stack([own.sampling_error for own in corrections.values()]).max() <= _TARGET
