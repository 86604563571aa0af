"""The user's own truths: a sampler, which must draw from its key and from nothing else, and ready data sets."""

import hashlib
import inspect
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._checks import named_groups
from jaxbf._engine.compiling import CachedJit, Captured, capture
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError
from jaxbf._protocol.columns import is_container, packed, read_columns, unwrapped
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Truth
from jaxbf._studies.truths.parameters import NOT_DIFFERENTIABLE
from jaxbf._studies.truths.random_numbers import key_words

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
        if isinstance(data, list | tuple | dict) and len(jax.tree.leaves(data, is_container)) > len(sizes):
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
    return packed(groups, read_columns(containers, sizes, names), width)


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


def as_numpy(leaf: Any) -> np.ndarray:
    """Return a constant of a user's function as an array. A key becomes its raw data."""
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def _differ(first: Any, second: Any) -> bool:
    return not np.array_equal(as_numpy(first), as_numpy(second), equal_nan=True)


def _callers_level() -> int:
    """Return the ``stacklevel`` of the first frame outside jaxbf, which each entry point puts at another depth."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("jaxbf."):
        frame, level = frame.f_back, level + 1
    return level


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampled:
    """A user's sampler as a pytree or, with ``rows`` for the replicates from ``first`` on, ready data sets."""

    function: Captured
    rows: Any = None
    first: Any = 0

    draws_blocks = False

    def blank(self, groups: int, width: int) -> Sample:
        return jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), self.function.shapes())

    def draw(self, key: Array, replicate: Any) -> Sample:
        if self.rows is None:
            return self.function(key_words(key))
        return self.function(jax.tree.map(lambda leaf: leaf.at[replicate - self.first].get(mode="clip"), self.rows))


@dataclass(frozen=True)
class Sampler(Truth):
    """A user's function ``sampler(key, sizes)``."""

    function: Any

    def _describe(self, groups: int) -> dict[str, Any]:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return {"family": "sampler", "parameters": {}, "name": name}

    def __call__(self, key: Array, sizes: tuple[int, ...]) -> Any:
        return self.function(key, sizes)


_FORMS = (
    "Give an array of shape (data sets, groups, size), or a tuple with an array of shape (data sets, size) for each "
    "group, or with a Censored, Counts or Rows of such arrays."
)


@dataclass(frozen=True, eq=False)
class ReadyData(Truth):
    """The groups of many data sets. Each group is an array or a container of arrays, with the data sets on axis 0."""

    groups: tuple[Any, ...]

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.groups)[0])

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(jax.tree.leaves(group)[0].shape[1] for group in self.groups)

    def _for_sizes(self, sizes: tuple[int, ...]) -> "ReadyData":
        """Return the first values of each group. One group is split into several if their sizes add up to its own."""
        if len(self.groups) == 1 < len(sizes) and self.sizes[0] == sum(sizes):
            groups, starts = self.groups * len(sizes), np.cumsum([0, *sizes[:-1]]).tolist()
        elif len(sizes) == len(self.groups) and all(np.less_equal(sizes, self.sizes)):
            groups, starts = self.groups, [0] * len(sizes)
        else:
            raise InputError(
                f"The ready data sets have groups of sizes {self.sizes}, which cannot give sizes {sizes}. Omit sizes, "
                f"or ask for no more than that. {_FORMS}"
            )

        def part(group: Any, start: int, size: int) -> Any:
            return jax.tree.map(lambda leaf: leaf[:, start : start + size], group)

        return ReadyData(tuple(map(part, groups, starts, sizes)))

    def _groups(self) -> int:
        return len(self.groups)

    def _describe(self, groups: int) -> dict[str, Any]:
        found = hashlib.sha256()
        for leaf in jax.tree.leaves(self.groups):
            found.update(np.ascontiguousarray(leaf).data)
        return {"family": "data", "parameters": {}, "name": "ready data", "sha256": found.hexdigest()}

    def _source(self, sizes: tuple[int, ...], width: int) -> Sampled:
        first = jax.tree.map(lambda leaf: leaf[0], self.groups)
        return Sampled(capture(lambda groups: as_sample(list(groups), self.sizes, width), first), self.groups)


def _is_group(given: Any) -> bool:
    return hasattr(given, "__array__") or is_container(given)


def are_groups(given: Any) -> bool:
    """Return whether a list or a tuple holds the groups of ready data sets, and so is one truth and not a grid."""
    return bool(given) and all(_is_group(one) and np.ndim(one) != 3 for one in given)


def as_truth(given: Any) -> Truth:
    """Return whatever the user gave as the truth in the one form that a study takes."""
    if isinstance(given, Truth):
        return given
    is_several = isinstance(given, list | tuple) and are_groups(given)
    if not is_several and not _is_group(given):
        if isinstance(given, type) or not callable(given):
            raise InputError(
                "The true distribution must be one such as jaxbf.Normal(mean=0, sd=1), a function "
                f"sampler(key, sizes), or an array of ready data sets, not {given!r}."
            )
        return Sampler(given)
    if not is_several and np.ndim(given) == 3:
        given, is_several = list(np.moveaxis(np.asarray(given), 1, 0)), True
    groups = tuple(map(_checked_group, given if is_several else [given]))
    if len({len(leaf) for leaf in jax.tree.leaves(groups)}) > 1:
        raise InputError(f"The groups hold different numbers of ready data sets. {_FORMS}")
    return ReadyData(groups)


def _checked_group(group: Any) -> Any:
    try:
        arrays = _copied(group)
    except (TypeError, ValueError):
        raise InputError(f"Ready data sets must be arrays of numbers. {_FORMS}") from None
    shape = jax.tree.leaves(arrays)[0].shape[:2]
    parts = jax.tree.leaves(arrays := jax.tree.map(lambda x: x if x.ndim else np.broadcast_to(x, shape), arrays))
    if len(shape) < 2 or not all(shape) or any(part.shape[:2] != shape for part in parts):
        shapes = " and ".join(str(part.shape) for part in parts)
        raise InputError(f"A group of the ready data sets has the shape {shapes}. {_FORMS}")
    return arrays


def _copied(part: Any) -> Any:
    """Return a copy in float64, so that the study keeps its data if the user's array changes later."""
    if is_container(part):
        return type(part)(**{name: _copied(own) for name, own in vars(part).items() if name != "names"})
    return np.ma.filled(np.ma.array(part, float, copy=True), np.nan)
