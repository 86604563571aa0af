"""The data of one replicate, from the seed, the scenario and the replicate's number alone."""

import hashlib
import json
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._errors import InputError
from jaxbf._inputs.groups import named_groups
from jaxbf._sample import Sample, pack, rounded_width
from jaxbf._studies.distributions import Distribution


class Source(NamedTuple):
    """What a compiled draw is specialised to: a family and a width, or a sampler and its sizes."""

    draw: Any
    lengths: tuple[int, ...]


class Stream(NamedTuple):
    """What can change without a new compilation."""

    key: Any
    n: Any
    parameters: Any


def describe_truth(truth: Any, groups: int) -> dict[str, Any]:
    if isinstance(truth, Distribution):
        parameters = {name: values.tolist() for name, values in truth._by_group(groups).items()}
        return {"family": type(truth).__name__, "parameters": parameters}
    if isinstance(truth, type) or not callable(truth):
        raise InputError(
            f"The true distribution must be one such as jaxbf.Normal(mean=0, sd=1), or a function "
            f"sampler(key, sizes), not {truth!r}."
        )
    return {"family": "sampler", "parameters": {}, "name": getattr(truth, "__name__", type(truth).__name__)}


def open_stream(truth: Any, sizes: tuple[int, ...], seed: int, nested: bool = False) -> tuple[Source, Stream]:
    """With ``nested``, the data for smaller sizes are the first values of those for larger ones."""
    described = describe_truth(truth, len(sizes))
    scenario = [seed, described["family"], described["parameters"], None if nested else sizes]
    key = np.frombuffer(hashlib.sha256(json.dumps(scenario).encode()).digest()[:8], "<u4")
    stream = Stream(key, np.array(sizes), np.array(list(described["parameters"].values())))
    lengths = (_width(max(sizes), nested),) * len(sizes)
    if isinstance(truth, Distribution):
        return Source(type(truth), lengths), stream
    return Source(truth, lengths if nested else sizes), stream


def _width(size: int, nested: bool) -> int:
    """From a short list, so that sizes share compilations. It is shorter still for a search over sizes."""
    if nested:
        return next((width for width in (32, 128, 512) if size <= width), 1 << (size - 1).bit_length())
    return 10 * -(-size // 10) if size <= 20 else rounded_width(size)


def draw_replicate(source: Source, stream: Stream, replicate: Array, keep_logs: bool) -> Sample:
    with jax.threefry_partitionable(True):
        key = jax.random.wrap_key_data(stream.key, impl="threefry2x32")
        key = jax.random.fold_in(key, replicate.astype(jnp.uint32))
        if isinstance(source.draw, type):
            family: Any = source.draw
            keys = jax.random.split(key, len(source.lengths))
            values = jax.vmap(family._draw, (0, None, 0, 0))(keys, source.lengths[0], *stream.parameters)
            logged = family._logs
        else:
            values, logged = _sampled(source, key), False
    mask = jnp.arange(values.shape[1]) < stream.n[:, None]
    sample = Sample(jnp.where(mask, values, values[:, :1]), mask, logged)
    return replace(sample, values=jnp.exp(sample.values), logged=False) if logged and not keep_logs else sample


def _sampled(source: Source, key: Array) -> Array:
    _, groups = named_groups(source.draw(key, source.lengths))
    if tuple(map(len, groups)) != source.lengths:
        raise InputError(
            f"The sampler returned groups of sizes {tuple(map(len, groups))} when asked for {source.lengths}. "
            "It must return one array for each entry of sizes."
        )
    if not any(isinstance(group, jax.Array) for group in groups):
        raise InputError(
            "The sampler does not use its key, so every replicate would be the same. Draw with jax.random "
            "from the key, not with NumPy."
        )
    return pack(groups).values
