"""One cell of a design, ready to run on this host's devices."""

from typing import Any

import jax
import numpy as np

from jaxbf._engine.batches import Hardware, Room
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.programs import side_by_side, under_transformation
from jaxbf._errors import InputError
from jaxbf._factors.availability import FRACTIONAL, averages_of
from jaxbf._factors.own_plans import has_own_plan, own_plan
from jaxbf._factors.plan import Plan, count_samples, make_plan, scope_of_width
from jaxbf._factors.sources import CPU_BLOCK, GPU_BLOCK
from jaxbf._inputs.fractions import with_whole
from jaxbf._protocol.model import parameters, with_parameters
from jaxbf._studies import stages, training_stage
from jaxbf._studies.design import Cell, Design

_BYTES_A_VALUE = 64
# Quadrature nodes and training samples that one CPU core gets through in a fraction of a second.
_NODES_A_STEP, _SAMPLES_A_STEP = 1 << 21, 1 << 26
# A replicate of censored data gets far fewer training samples than one analysis.
_SEQUENTIAL_NODES = 102_400


class Kernel:
    """A call takes at most ``step`` replicates on each device."""

    def __init__(self, design: Design, cell: Cell, hardware: Hardware, batch: int | None = None) -> None:
        self.design, self.cell, self.devices, self.is_new = design, cell, hardware.devices, True
        groups, self.variants, memory = len(cell.sizes), len(design.models), hardware.memory
        model = cell.stream.bound(design.models[0])._as_of_now(cell.stream.blank(design.models[0]))
        models = [with_parameters(model, parameters(variant)) for variant in design.models]
        self.model, self.models = model, jax.tree.map(lambda *leaves: np.stack(leaves), *models)

        values = groups * cell.stream.width * (1 + (cell.stream.covariates or 0))
        if sum(cell.sizes) * _BYTES_A_VALUE > memory:
            raise InputError(f"One replicate of sizes {cell.sizes} does not fit in the memory budget; raise memory.")
        held = _BYTES_A_VALUE * (values + 2 * self.variants * len(design.methods) * len(design.prior) ** 2)
        self.room = Room(
            power_of_two(min(1 << 12 if hardware.is_cpu else 1 << 20, memory // (4 * held))), memory, hardware.is_cpu
        )

        self.averages, cost = averages_of(design.methods), model.training_nodes()
        # One training sample hints at the cost of an FBF. A node of a user's code may cost several of ours.
        own = 8 * model.censored_nodes() if cell.stream.is_censored else cost * (8 if model.holds_user_code() else 1)
        step = _NODES_A_STEP // (2 * (groups + 1) * design.order + values + own)
        self.name, self.trainer = cell.b if isinstance(cell.b, str) else None, training_stage.train
        if self.averages and cell.stream.is_censored:
            self.scope: Any = design.options.sequential(model, None, _SEQUENTIAL_NODES)
            self.plan: Any = Plan(0, 0, False, 0)
            self.trainer = training_stage.train_kept
            step = min(step, _SAMPLES_A_STEP // (8 * self.scope.drawn * model.censored_nodes()))
        elif self.averages and has_own_plan(model):
            self.plan, self.scope = own_plan(model, cell.sizes, cell.stream.width, design.options.limits(model), 0)
            self.trainer, step = (
                training_stage.train_kept,
                min(step, 4 * _SAMPLES_A_STEP // (design.options.limits(model).drawn * cost)),
            )
        elif self.averages:
            # Stored format 1 draws smaller blocks when memory is short.
            block = min(CPU_BLOCK if hardware.is_cpu else GPU_BLOCK, max(memory // (128 * self.variants), 256))
            subsets, limits = tuple(model.training_sizes(groups)), design.options.limits(model)._replace(block=block)
            self.plan = make_plan(cell.sizes, subsets, limits)
            self.scope = scope_of_width(cell.stream.width, subsets, limits, design.precision)
            samples = 32 * limits.drawn if self.plan.drawn else count_samples(cell.sizes, subsets)
            step = min(step, int(_SAMPLES_A_STEP / (samples * self.variants * cost)))
        step = power_of_two(step if hardware.is_cpu else 256 * max(step, 1))
        self.step = min(step if batch is None else -(-batch // len(self.devices)), self.room.capacity)

    def run(self, stage: Any, settings: tuple[Any, ...], shared: Any, spans: Any, rows: Any) -> Any:
        return stage(settings, self.room, self.devices, shared, spans, rows)

    def draw(self, spans: Any) -> Any:
        return self.run(stages.draw, (), (self.models, self.cell.stream), spans, None)

    def compose(self, spans: Any) -> tuple[Any, Any]:
        """Rows and sums for the spans of replicates, one on each device. Nothing leaves the devices."""
        design, prepared = self.design, self.draw(spans)

        def weigh() -> Any:
            fractions = with_whole(self.model, len(self.cell.sizes), np.array(1.0 if self.name else self.cell.b))
            fractional = tuple(method for method in FRACTIONAL if method in design.methods)
            settings = design.order, fractional, design.tests, self.name, self.variants
            return self.run(stages.weigh, settings, (self.models, fractions), spans, prepared[1:3])

        def train() -> Any:
            settings = self.averages and (self.scope, self.averages, self.variants)
            return self.run(self.trainer, settings, (self.models, self.plan), spans, prepared[:2]) if settings else None

        # The first time, both may have to be compiled.
        rows = prepared.status, *side_by_side(weigh, train, self.is_new and not under_transformation(spans))
        self.is_new, drawn = False, bool(self.averages) and self.plan.drawn
        shared = drawn, design.prior, design.threshold, design.alpha
        return self.run(stages.finish, (design.methods, not design.summary_only), shared, spans, rows)

    def spans(self, start: int, stop: int) -> np.ndarray:
        """The first replicate and their count for each device."""
        edges = start + (stop - start) * np.arange(len(self.devices) + 1) // len(self.devices)
        return np.stack([edges[:-1], np.diff(edges)], 1)

    def real_rows(self, rows: Any, spans: np.ndarray) -> Any:
        real = (np.arange(self.room.capacity) < spans[:, 1:]).ravel()
        return jax.tree.map(lambda leaf: np.asarray(leaf)[real], rows)

    def __call__(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """The arrays of a piece."""
        rows, sums = self.compose(spans := self.spans(start, stop))
        return self.real_rows(rows, spans) | {name: np.asarray(array).sum(0) for name, array in sums.items()}
