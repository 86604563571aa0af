"""A user's sampler, captured, and checked to draw from its key and from nothing else."""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.capture import Captured, capture
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._inputs.checks import named_groups
from jaxbf._inputs.kinds import kinds_of, unwrapped
from jaxbf._protocol.sample import Sample, pack
from jaxbf._studies.truths.parameters import NOT_DIFFERENTIABLE

_REMEDY = (
    "Draw every random value with jax.random from the key that is passed in, not with NumPy, SciPy or a key of "
    "your own: first, second = jax.random.split(key); "
    "return [jax.random.normal(first, (sizes[0],)), jax.random.normal(second, (sizes[1],))]."
)
_MORE_THAN_GROUPS = (
    "The sampler returned more than its groups. It must return one array for each entry of sizes, and nothing else. "
    "To draw a parameter for each replicate and keep it, use a design prior such as "
    "jaxbf.Normal(mean=jaxbf.Normal(0.5, 0.1)), and read study.parameters."
)
# Counts of rare events can be alike for long, so a group is called fixed only after this many replicates or values.
_MOST_REPLICATES, _MOST_VALUES = 4096, 1 << 22


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def as_sample(data: Any, sizes: tuple[int, ...], width: int, names: list[str] | None = None) -> Sample:
    """Return the groups that a sampler gave as a padded `Sample`, and put their names in ``names``."""
    names = [] if names is None else names
    try:
        plain, containers = unwrapped(data)
        names[:], groups = named_groups(plain)
    except (InputError, TypeError):
        if isinstance(data, list | tuple | dict) and len(jax.tree.leaves(data, _is_container)) > len(sizes):
            raise InputError(_MORE_THAN_GROUPS) from None
        raise
    if len(groups) > len(sizes):
        raise InputError(_MORE_THAN_GROUPS)
    if tuple(map(len, groups)) != sizes:
        raise InputError(
            f"The sampler returned groups of sizes {tuple(map(len, groups))} when asked for {sizes}. "
            "It must return one array for each entry of sizes."
        )
    if not any(isinstance(group, jax.Array) for group in groups):
        raise InputError(f"The sampler does not use its key, so every replicate would be the same. {_REMEDY}")
    sample = pack(groups, width)
    for kind in kinds_of(containers):
        sample = kind.read(containers, sizes, names).attach(sample)
    return sample


def _is_container(part: Any) -> bool:
    return bool(kinds_of([part]))


def capture_sampler(sampler: Any, sizes: tuple[int, ...], width: int, key: Any) -> Captured:
    """Return a user's sampler as a function from a key's raw data to a `Sample` of the padded groups."""
    names: list[str] = []

    def sampled(words: Array) -> Sample:
        return as_sample(sampler(as_key(words), sizes), sizes, width, names)

    # A draw outside the key is frozen into a trace, and differs in the next one.
    captured, again = capture(sampled, key), capture(sampled, key)
    if is_traced(captured.numbers):
        raise InputError(NOT_DIFFERENTIABLE)
    most = min(max(_MOST_VALUES // (width * len(sizes)), 8), _MOST_REPLICATES)
    first, varies = map(np.asarray, _scan(captured, key, most))
    unsteady = [
        name for name, *pair in zip(names, first, np.asarray(_scan(again, key, 1)[0]), strict=True) if _differ(*pair)
    ]
    if unsteady or len(captured.numbers) != len(again.numbers) or any(map(_differ, captured.numbers, again.numbers)):
        where = f" in group {', '.join(unsteady)}" if unsteady else ""
        raise InputError(
            f"The sampler gives other values{where} for the same key, so it draws from something else. "
            f"A study cannot repeat such a draw for each replicate, and its rates would be wrong. {_REMEDY}"
        )
    if not varies.any():
        raise InputError(
            f"The sampler gave the same data for {most:,} keys, so every replicate would be the same. {_REMEDY}"
        )
    for name in np.array(names)[~varies]:
        warnings.warn(
            f"The sampler gave the same group {name} for {most:,} keys. If that is a fixed control, the study's "
            "rates hold for these values of it alone. Otherwise draw it with jax.random from the key.",
            stacklevel=_callers_level(),
        )
    return captured


@CachedJit
def _scan(sampler: Captured, key: Array, most: Array) -> tuple[Array, Array]:
    """Return the first replicate, and which groups change in a later one. The search stops once all have changed."""

    def step(state: Any) -> Any:
        replicate, first, varies = state
        values = sampler(jax.random.key_data(jax.random.fold_in(as_key(key), replicate))).values
        first = jnp.where(replicate == 0, values, first)
        # NaN counts as a change: the study reports those replicates as failed, with the cause.
        return replicate + 1, first, varies | (values != first).any(1)

    blank = jax.eval_shape(sampler, key).values
    start = jnp.uint32(0), jnp.zeros(blank.shape, blank.dtype), jnp.zeros(blank.shape[0], bool)
    return jax.lax.while_loop(lambda state: (state[0] < most) & ~state[2].all(), step, start)[1:]


def _differ(*pair: Any) -> bool:
    first, second = (
        np.asarray(jax.random.key_data(one) if jax.dtypes.issubdtype(one.dtype, jax.dtypes.prng_key) else one)
        for one in pair
    )
    return not np.array_equal(first, second, equal_nan=True)


def _callers_level() -> int:
    """Return the ``stacklevel`` of the first frame outside jaxbf, which each entry point puts at another depth."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("jaxbf."):
        frame, level = frame.f_back, level + 1
    return level
