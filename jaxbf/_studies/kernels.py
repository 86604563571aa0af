"""The compiled stages of a study: draw, weigh, train and finish.

They are compiled apart, since only the third depends on the sizes. Each runs on every local device through
shard_map, without communication, and loops over as many chunks as it has replicates: a short last batch costs
neither padding nor a compilation.
"""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxbf._factors import pipeline
from jaxbf._factors.plan import Plan
from jaxbf._inputs.guards import guard_sample
from jaxbf._models.protocol import Model
from jaxbf._numerics.compiling import compiler_options
from jaxbf._numerics.fusion import stored
from jaxbf._studies.design import Cell, Design
from jaxbf._studies.drawing import Source, draw_replicate, open_stream
from jaxbf._studies.sizing import Hardware, choose_sizing
from jaxbf._studies.tally import tally

# From a chunk's rows and which of them are real, to new rows and sums.
Body = Callable[[Any, Array], tuple[Any, Any]]


class Stage(NamedTuple):
    """``body(*settings, shared)`` gives the `Body`; ``shared`` are arguments that every device gets whole."""

    body: Callable[..., Body]
    settings: tuple[Any, ...]
    capacity: int
    width: int


def _over_models(function: Callable[[Model], Any], models: Model, variants: int, out_axes: int | None = 0) -> Any:
    """A vmap, which computes once whatever does not depend on the models' numbers."""
    if variants > 1:
        return jax.vmap(function, out_axes=out_axes, axis_size=variants)(models)
    result = function(jax.tree.map(lambda leaf: leaf[0], models))
    return result if out_axes is None else jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)


def _rowwise(function: Callable[[Any], Any]) -> Body:
    def body(rows: Any, real: Array) -> tuple[Any, Any]:
        if len(real) > 1:
            return jax.vmap(function)(rows), None
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], rows))), None

    return body


def _draw(source: Source, keep_sample: bool, variants: int, shared: Any) -> Body:
    models, stream = shared

    def one(replicate: Array) -> pipeline.Prepared:
        drawn = draw_replicate(source, stream, replicate, models.accepts_logs)
        sample, status = guard_sample(models, replace(drawn, values=stored(drawn.values)))
        statistics = _over_models(lambda model: model.statistics(sample), models, variants, None)
        return pipeline.Prepared(sample if keep_sample else None, statistics, sample.n, status)

    return _rowwise(one)


def _weigh(order: int, tests: tuple[str, ...], variants: int, shared: Any) -> Body:
    models, n, fractions = shared

    def one(statistics: Any, model: Model) -> tuple[pipeline.Evidence, Array]:
        found = model.classical_tests(statistics) if tests else {}
        pvalues = jnp.array([found[name].pvalue for name in tests])
        return pipeline.weigh(model, statistics, n, fractions, order), pvalues

    return _rowwise(lambda statistics: _over_models(functools.partial(one, statistics), models, variants))


def _train(plan: Plan, methods: tuple[str, ...], variants: int, in_turn: bool, models: Model) -> Body:
    def one(prepared: pipeline.Prepared) -> Any:
        def train(model: Model) -> Any:
            return pipeline.train(model, prepared, jnp.int64(0), plan, methods)

        if in_turn and variants > 1:
            return lax.map(lambda place: train(jax.tree.map(lambda leaf: leaf[place], models)), jnp.arange(variants))
        return _over_models(train, models, variants)

    return _rowwise(one)


def _finish(methods: tuple[str, ...], subsampled: bool, keep: bool, shared: Any) -> Body:
    def one(status: Array, weighed: Any, training: Any) -> dict[str, Array]:
        evidence, pvalues = weighed
        factors = [
            pipeline.fractional(status, evidence)
            if method == "fbf"
            else pipeline.intrinsic(status, evidence, training, method, subsampled)
            for method in methods
        ]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *factors)
        return stacked._asdict() | {"pvalue": jnp.where(status == 0, pvalues, jnp.nan)}

    def body(rows: Any, real: Array) -> tuple[Any, Any]:
        found = jax.vmap(jax.vmap(one, (None, 0, 0)))(*rows)
        return found if keep else {}, tally(found, real, *shared)

    return body


def _on_one_device(stage: Stage, shared: Any, span: Array, rows: Any) -> tuple[Any, Any]:
    """``span`` holds the first replicate and their count. Without ``rows``, the body gets replicate numbers."""
    body, (first, count) = stage.body(*stage.settings, shared), span[0]

    @jax.jit
    def chunk(start: Array) -> tuple[Any, Any]:
        places = start + jnp.arange(stage.width)
        # Rows that were never filled would send the searches of later stages on long walks.
        real = jnp.minimum(places, count - 1)
        return body(first + real if rows is None else jax.tree.map(lambda leaf: leaf[real], rows), places < count)

    def step(number: Array, state: Any) -> Any:
        start = number * stage.width
        new, sums = chunk(start)
        filled = jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0), state[0], new)
        return filled, jax.tree.map(jnp.add, state[1], sums)

    new, sums = chunk.eval_shape(first)
    empty = jax.tree.map(lambda leaf: jnp.zeros((stage.capacity, *leaf.shape[1:]), leaf.dtype), new)
    new, sums = lax.fori_loop(0, -(-count // stage.width), step, (empty, jax.tree.map(jnp.zeros_like, sums)))
    return new, jax.tree.map(lambda leaf: leaf[None], sums)


def sharded(stage: Stage, devices: tuple[Any, ...]) -> Callable[..., Any]:
    split = PartitionSpec("replicates")
    return jax.shard_map(
        functools.partial(_on_one_device, stage),
        mesh=Mesh(np.array(devices), ("replicates",)),
        in_specs=(PartitionSpec(), split, split),
        out_specs=split,
        check_vma=False,
    )


class _Executables:
    """One stage for each shape of its arguments. Threads wait for each other's compilation."""

    def __init__(self, stage: Stage, devices: tuple[Any, ...]) -> None:
        # The slower compiler gives faster code for quadrature and for long passes over training samples.
        quick = stage.body is not _weigh and not (stage.body is _train and stage.settings[0].visited > 200_000)
        self.jitted = jax.jit(sharded(stage, devices), compiler_options=compiler_options(one_thread=True, quick=quick))
        self.lock, self.seen = threading.Lock(), set[Any]()

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if (signature := (structure, *(leaf.shape for leaf in leaves))) in self.seen:
            return self.jitted(*args)
        with self.lock:
            result = self.jitted(*args)
            self.seen.add(signature)
            return result


_executables = functools.lru_cache(maxsize=128)(_Executables)
_LOOKUP = threading.Lock()


class Kernel:
    """The stages for one cell of a design."""

    def __init__(self, design: Design, cell: Cell, hardware: Hardware, batch: int | None = None) -> None:
        self.design, self.cell, self.devices = design, cell, hardware.devices
        self.source, self.stream = open_stream(cell.truth, cell.sizes, design.seed, design.nested)
        self.sizing = choose_sizing(design, cell, max(self.source.lengths), hardware, batch)
        self.models = jax.tree.map(lambda *leaves: np.stack(leaves), *design.models)

    def compose(self, spans: Any, runner: Callable[[Stage], Callable[..., Any]]) -> tuple[Any, Any]:
        """Rows and sums for the spans of replicates, one on each device. Nothing leaves the devices."""
        design, sizing, variants = self.design, self.sizing, len(self.design.models)

        def run(body: Any, settings: tuple[Any, ...], width: int, shared: Any, rows: Any) -> Any:
            return runner(Stage(body, settings, sizing.capacity, width))(shared, spans, rows)

        plan, training = sizing.plan, None
        prepared, _ = run(
            _draw, (self.source, plan is not None, variants), sizing.draw, (self.models, self.stream), None
        )
        fractions = np.array([1.0, self.cell.b] if "fbf" in design.methods else [1.0])
        shared: Any = self.models, np.array(self.cell.sizes, float), fractions
        weighed, _ = run(_weigh, (design.order, design.tests, variants), sizing.weigh, shared, prepared.statistics)
        if plan is not None:
            training, _ = run(
                _train, (plan, design.methods, variants, sizing.models_in_turn), sizing.train, self.models, prepared
            )
        settings = design.methods, plan is not None and plan.subsampled, not design.summary_only
        shared = design.prior, np.float64(design.threshold), np.float64(design.alpha)
        return run(_finish, settings, max(sizing.draw, sizing.weigh), shared, (prepared.status, weighed, training))

    def __call__(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """The arrays of a piece. At most a step for each device."""

        def runner(stage: Stage) -> Callable[..., Any]:
            with _LOOKUP:
                return _executables(stage, self.devices)

        edges = start + (stop - start) * np.arange(len(self.devices) + 1) // len(self.devices)
        with jax.enable_x64(True):
            rows, sums = jax.device_get(self.compose(np.stack([edges[:-1], np.diff(edges)], 1), runner))
        real = (np.arange(self.sizing.capacity) < np.diff(edges)[:, None]).ravel()
        return {name: array[real] for name, array in rows.items()} | {
            name: array.sum(0) for name, array in sums.items()
        }
