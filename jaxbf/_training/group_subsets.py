"""The scheme whose training samples join one subset of each group, such as a pair from each."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._engine.batches import BatchLimits, first_row, over_chunks, vmap_rows
from jaxbf._engine.gate import as_one_kernel
from jaxbf._engine.layout import Target
from jaxbf._inputs.guards import guard_model
from jaxbf._protocol.model import Model
from jaxbf._training.derivatives import average_ratios
from jaxbf._training.ratios import ModelData
from jaxbf._training.sampling import SampleCounts, SamplingBounds
from jaxbf._training.scheme import STATIC, Replicates, TrainingAverages, TrainingScheme
from jaxbf._training.small_data import average_in_memory, fits_in_memory
from jaxbf._training.streaming import StreamingAverages

# A drawn sample takes about as long as this many listed ones.
_COST_OF_A_DRAW = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupSubsets(TrainingScheme):
    """The scheme that joins one subset of each group.

    ``counts`` is passed at run time, so one compiled loop serves all group sizes within the ``bounds``.
    """

    counts: SampleCounts
    bounds: SamplingBounds = field(metadata=STATIC)

    def average(self, data: ModelData, averages: tuple[str, ...], seed: Array) -> TrainingAverages:
        return average_ratios(self.bounds, averages, data._replace(model=guard_model(data.model)[0]), self.counts, seed)

    def cost(self, model: Model) -> float:
        return (_COST_OF_A_DRAW * self.counts.subset_size if self.drawn else self.total) * model.training_nodes()

    def is_small(self, model: Model) -> bool:
        return fits_in_memory(model, self.counts)

    def average_directly(self, data: ModelData, averages: tuple[str, ...]) -> TrainingAverages:
        return average_in_memory(averages, data, self.counts)

    def average_replicates(
        self, models: Model, rows: Replicates, averages: tuple[str, ...], limits: BatchLimits, variants: int
    ) -> TrainingAverages:
        """Return the averages for each replicate and model. All replicates draw the same subsets, if they draw."""
        columns = rows.sample, rows.statistics
        example = ModelData(first_row(models), *first_row(columns))
        target = Target(limits.is_cpu, batch=limits.capacity)
        streaming = StreamingAverages(self.bounds, averages, target, example, variants)
        buffers = streaming.buffers(limits.memory // (64 * variants))
        # A CPU takes one data set at a time, so that the data fit its cache and the next data set can reuse the
        # buffers.
        held = variants * sum(buffer.size for buffer in buffers.values())
        width = 1 if limits.is_cpu else limits.chunk(held // 8 + 1024 * variants)
        axes = [size for size in (width, variants) if size > 1]

        def of_model(row: Any, target: Target, model: Model, buffers: Any) -> Any:
            return streaming.within(target).run(ModelData(model, *row), self.counts, jnp.int64(0), buffers)

        def of_row(target: Target, row: Any, buffers: Any) -> Any:
            return vmap_rows(functools.partial(of_model, row), variants, target, models, buffers)

        def loop(buffers: Any) -> TrainingAverages:
            return over_chunks(
                lambda chunk, _, held: vmap_rows(of_row, width, target, chunk, held),
                columns,
                rows.count,
                width,
                buffers,
            )[0]

        buffers = jax.tree.map(lambda leaf: jnp.zeros((*axes, *leaf.shape), leaf.dtype), buffers)
        return (as_one_kernel(loop) if streaming.layout.is_one_kernel else loop)(buffers)
