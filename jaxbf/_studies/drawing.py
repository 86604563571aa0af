"""The data of one replicate, from the seed, the scenario and the replicate's number alone."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.capture import Captured
from jaxbf._engine.padding import search_width, study_width
from jaxbf._errors import InputError
from jaxbf._protocol.sample import Sample
from jaxbf._studies.distributions import FAMILIES, Distribution
from jaxbf._studies.samplers import as_key, capture_sampler


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stream:
    """A scenario's replicates. Only ``family``, ``width`` and a sampler's operations select compiled code."""

    key: Any
    n: Any
    parameters: Any
    sampler: Captured | None
    family: str = field(metadata={"static": True})
    width: int = field(metadata={"static": True})

    def blank(self, keep_logs: bool) -> Sample:
        """A sample of the shapes that are drawn."""
        values: Any = np.ones((len(self.n), self.width))
        return Sample(values, values > 0, keep_logs and self.sampler is None and FAMILIES[self.family]._logs)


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


def open_stream(truth: Any, sizes: tuple[int, ...], seed: int, nested: bool = False) -> Stream:
    """With ``nested``, the data for smaller sizes are the first values of those for larger ones."""
    described = describe_truth(truth, len(sizes))
    scenario = [seed, described["family"], described["parameters"], None if nested else sizes]
    key = np.frombuffer(hashlib.sha256(json.dumps(scenario).encode()).digest()[:8], "<u4")
    width, sampler = (search_width if nested else study_width)(max(sizes)), None
    if not isinstance(truth, Distribution):
        sampler = capture_sampler(truth, (width,) * len(sizes) if nested else sizes, width, key)
    values = np.array(list(described["parameters"].values()))
    return Stream(key, np.array(sizes), values, sampler, described["family"], width)


def draw_replicate(stream: Stream, replicate: Array, keep_logs: bool) -> Sample:
    key = jax.random.fold_in(as_key(stream.key), replicate.astype(jnp.uint32))
    if stream.sampler is None:
        family, keys = FAMILIES[stream.family], jax.random.split(key, len(stream.n))
        values, logged = jax.vmap(family._draw, (0, None, 0, 0))(keys, stream.width, *stream.parameters), family._logs
    else:
        values, logged = stream.sampler(jax.random.key_data(key)), False
    mask = jnp.arange(values.shape[1]) < stream.n[:, None]
    sample = Sample(jnp.where(mask, values, values[:, :1]), mask, logged)
    return replace(sample, values=jnp.exp(sample.values), logged=False) if logged and not keep_logs else sample
