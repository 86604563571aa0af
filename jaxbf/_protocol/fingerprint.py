"""A fingerprint of what a user's subclass computes, including the globals and attributes that its methods read."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxbf._engine.gate import digest_of
from jaxbf._engine.layout import PROBE_LANES
from jaxbf._engine.settings import in_own_settings
from jaxbf._observations import Counts
from jaxbf._protocol.mathematics import Mathematics
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.survival import survival_data


@in_own_settings
def fingerprint(model: Any, data: Any) -> str:
    """Return a string that changes whenever the model's traced computations or declared attributes do.

    ``data`` is a `Sample` or a summary, of which only the shapes matter.
    """
    groups, outcomes = len(jax.tree.leaves(data)[0]), []

    def compute(model: Any, data: Any) -> list[Any]:
        results = []
        for part in _parts(model, data, groups):
            # A method that cannot be traced may never be needed. If it is needed, the error is raised again then.
            try:
                results.append(found := part())
                outcomes.append(str(jax.tree.structure(found)))
            except Exception as error:
                outcomes.append(type(error).__name__)
        return [leaf for leaf in jax.tree.leaves(results) if not isinstance(leaf, str)]

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)), (model, data))
    declared = (
        [getattr(model, name) for name in (*inspect.get_annotations(Mathematics), "counted")],
        model.training_sizes(groups),
    )
    return f"{digest_of(compute, *shapes)} {outcomes} {declared}"


def _parts(model: Any, data: Any, groups: int) -> Iterator[Callable[[], Any]]:
    if getattr(data, "event", None) is not None:
        yield lambda: (model.censored_marginals(survival_data(data), model.order), model.smallest_count(data.n))
        yield lambda: model.censored_tests(survival_data(data))
    statistics = model.statistics(data) if isinstance(data, Sample) else model.summary_statistics(data)

    def training() -> Any:
        subsets = [jnp.broadcast_to(data.values[:1, :1], (size, PROBE_LANES)) for size in model.training_sizes(groups)]
        subsets = [x if data.exposure is None else Counts(x, x) for x in subsets]  # type: ignore[misc]
        features = [model.training_features(data, statistics, jnp.int64(g), x) for g, x in enumerate(subsets)]
        return features, model.training_marginals(statistics, [part.values for part in features])

    yield lambda: (statistics, model.smallest_count(data.n))
    yield lambda: model.log_marginals_at(statistics, data.n[:1], model.order)
    yield lambda: model.weighted(statistics, data.n)
    yield lambda: model.adjusted_marginals(statistics, data.n[0], model.order)
    yield training
    yield lambda: model.classical_tests(statistics)
