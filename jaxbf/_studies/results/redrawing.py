"""Drawing a study's replicates again, and recognising the user's code by what it gives for the first of them."""

import hashlib
import operator
import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.compiling import CachedJit, Captured
from jaxbf._errors import InputError
from jaxbf._factors import core
from jaxbf._protocol.columns import unpacked
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._result import as_matrices
from jaxbf._studies.design import Cell
from jaxbf._studies.storage import is_same_probe
from jaxbf._studies.truths.drawing import DataGenerator, Law, Streams, family_name, open_stream
from jaxbf._studies.truths.own_truths import Sampled, as_numpy, as_truth
from jaxbf._studies.truths.parameters import Distribution

_PROBED, _AT_ONCE = 64, 64


def _first_replicates(
    model: Model | None,
    stream: DataGenerator,
    methods: tuple[Model | None, list[Captured]],
    keep_logs: bool,
    order: int,
) -> Array:
    def one(replicate: Array) -> Array:
        sample = stream.sample(replicate, keep_logs)
        found = [sample.mean(sample.values), sample.mean(abs(sample.values))]
        if stream.law is None or not issubclass(stream.law.family, Distribution):
            found += [sample.mean(mark) for mark in (sample.event, sample.exposure) if mark is not None]
        if model is not None:
            _, statistics, n, _ = core.prepare(model, model.data_kind.drawn(sample))
            found += [core.marginal_ratios(model, statistics, n, jnp.ones(1), order).log_ratio[0]]
        for method in methods[1] if methods[0] else ():
            results = method(methods[0].data_kind.drawn(sample))  # type: ignore[union-attr]
            found += [as_matrices(results["log_bf"])[1:, 0] if "log_bf" in results else results["pvalue"][None]]
        return jnp.concatenate(found)

    return jax.lax.map(one, jnp.arange(_PROBED))


_probed = CachedJit(_first_replicates, "keep_logs", "order")


def _averaged(values: Any) -> list[float | None]:
    means = np.mean(np.nan_to_num(values, posinf=0, neginf=0), 0)
    return [float(value) if np.isfinite(value) else None for value in means]


def probe(cell: Cell) -> list[float | None] | None:
    """Return summary numbers of the first replicates, or None if the study has no user's code.

    A checkpoint cannot store a user's sampler, model or method, so it recognises them by these numbers.
    """
    model, stream = cell.models[0], cell.stream.for_replicates(0, _PROBED)
    # Formats 1 and 2 probed a built-in truth that draws whole rows, too.
    is_probed = cell.data.described["family"] == "sampler" and (stream.law is None or stream.law.is_old)
    if not (is_probed or model.holds_user_code() or cell.own):
        return None
    current = model._retraced(stream.blank(model))
    methods = current if cell.own else None, list(cell.own.values())
    return _averaged(
        _probed(current if model.holds_user_code() else None, stream, methods, model.accepts_logs, cell.order)
    )


def code_digest(cell: Cell) -> str | None:
    """Return a hash of the operations and constants of the user's functions, or None if the study has none."""
    model, stream, source = cell.models[0], cell.stream, cell.stream.source
    parts: list[Any] = [source.function] if isinstance(source, Sampled) and source.rows is None else []
    parts += cell.own.values()
    if not (parts := parts + [model._retraced(stream.blank(model))] * model.holds_user_code()):
        return None
    leaves, structure = jax.tree.flatten(parts)
    found = hashlib.sha256(repr(structure).encode())
    for leaf in leaves:
        found.update(as_numpy(leaf).tobytes())
    return found.hexdigest()


def sampler_probe(stream: DataGenerator) -> list[float | None]:
    """Return the numbers with which `probe` starts for this sampler."""
    return _averaged(_probed(None, stream, (None, []), False, 0))


def reopened(cell: dict[str, Any], given: Any) -> DataGenerator:
    """Return the generator of a stored cell. A sampler or ready data sets must be given again, and are checked."""
    is_ready = cell["family"] == "data"
    if given is None and not family_name(cell):
        what = "ready data sets; pass them" if is_ready else f"code; pass the function {cell['name']}"
        raise InputError(f"A saved study holds no {what} as sampler=.")
    own = None if family_name(cell) else as_truth(given)._for_sizes(tuple(cell["sizes"]))
    described = own._describe(len(cell["sizes"])) if own is not None else cell
    mismatch = InputError(
        f"This is not what the study was run with ({cell.get('name')}): it gives other data. Pass that as sampler=, "
        "with the values that it read at the time."
    )
    if described.get("sha256") != cell.get("sha256"):
        raise mismatch
    streams = Streams(cell["seed"], "streams" not in cell, cell.get("common_random", False))
    stream = open_stream(cell, own, streams, "stop" in cell)
    if own is None or is_ready:
        return stream
    if cell.get("probe"):
        found = sampler_probe(stream)
        if not is_same_probe(cell["probe"][: len(found)], found):
            raise mismatch
    elif described["name"] != cell["name"]:
        raise mismatch
    else:
        warnings.warn(
            f"This file has format 1, which records only the sampler's name. Its data cannot be checked, so be sure "
            f"that {cell['name']} has not changed.",
            stacklevel=3,
        )
    return stream


@CachedJit
def _drawn(stream: DataGenerator, numbers: Array) -> Sample:
    return jax.lax.map(lambda replicate: stream.sample(replicate, True), numbers)


def redrawn(stream: DataGenerator, replicates: range, log: bool) -> list[list[Any]]:
    """Return the groups of each of these replicates, as a user would pass them."""
    # One program serves one replicate and many, since another could round differently.
    is_ready = isinstance(stream.source, Sampled) and stream.source.rows is not None
    at_once = _AT_ONCE if stream.width * len(stream.n) <= 1 << 13 and not is_ready else 1
    found, sizes = [], stream.n.tolist()
    for start in range(0, len(replicates), at_once):
        own = replicates[start : start + at_once]
        numbers = np.pad(np.array(own), (0, at_once - len(own)), mode="edge")
        samples = jax.device_get(_drawn(stream.for_replicates(own[0], 1), numbers))
        for at, number in enumerate(own):
            found.append(_groups(jax.tree.map(operator.itemgetter(at), samples), sizes, number, log))
    return found


def _groups(sample: Sample, sizes: list[int], replicate: int, log: bool) -> list[Any]:
    values: Any = np.array(sample.values)
    if sample.logged and not log and (abs(values) > 706).any():
        raise InputError(f"Replicate {replicate} has values beyond the range of float64; pass log=True.")
    if log != sample.logged:
        values = np.log(values) if log else np.exp(values)
    return unpacked(replace(sample, values=values), sizes)


@CachedJit
def _parameters(law: Law, stream: DataGenerator, numbers: Array) -> dict[str, Array]:
    return jax.vmap(lambda replicate: law.at(stream.key_of(replicate)))(numbers)


def drawn_parameters(cell: dict[str, Any], replicates: int) -> dict[str, np.ndarray]:
    """Return the truth's parameters in each replicate. Design priors draw them again, so they need no storing."""
    if "priors" not in cell:
        return {name: np.broadcast_to(own, (replicates, len(own))) for name, own in cell["parameters"].items()}
    stream, step = reopened(cell, None), 1 << 14
    parts = [_parameters(stream.law, stream, start + np.arange(step)) for start in range(0, replicates, step)]
    return {name: np.concatenate([part[name] for part in parts])[:replicates] for name in cell["parameters"]}
