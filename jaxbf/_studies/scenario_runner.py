"""Running one cell of a design, with all its models, on this host's devices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._engine.batches import BatchLimits, Hardware
from jaxbf._engine.compiling import side_by_side, under_transformation
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._factors.availability import FRACTIONAL, averages_of
from jaxbf._factors.core import Prepared
from jaxbf._inputs.fractions import with_whole
from jaxbf._numerics.quick_rule import QuickRule
from jaxbf._protocol.model import parameters, with_parameters
from jaxbf._protocol.quick import has_quick_rule, has_table
from jaxbf._status import has_value
from jaxbf._studies import stages
from jaxbf._studies.design import TOLERANCE, Cell, Design
from jaxbf._training.choice import DataShape, StudySettings, training_scheme
from jaxbf._training.scheme import TrainingAverages
from jaxbf._training.subset_sources import CPU_BLOCK, GPU_BLOCK

_BYTES_A_VALUE = 64
# Quadrature nodes and training samples that one CPU core gets through in a fraction of a second.
_NODES_A_STEP, _SAMPLES_A_STEP = 1 << 21, 1 << 26


def _rules(design: Design, has_quick: bool) -> tuple[tuple[QuickRule | int, ...], float]:
    """Return the quadrature rules to try in turn, and the error in log B above which a result is flagged.

    Each rule is a quick rule or the order of the full rule.
    """
    model, tolerance = design.models[0], design.tolerance
    if design.options.order is not None or not (has_quick or tolerance < TOLERANCE):
        return (design.order,), tolerance if tolerance < TOLERANCE else np.inf
    # A rule that can never meet the tolerance is not worth trying.
    quick = [rule for rule in getattr(model, "quick_rules", ()) if has_quick and tolerance > 4 * rule.floor]
    # Data on which the quick rules fail are hard, so the full rule starts above a study's usual order. At that order
    # the two sums whose difference estimates its error could agree by accident.
    return (*quick, *sorted({min(2 * design.order, model.order), model.order})), tolerance


class ScenarioRunner:
    """The runner of one cell, which chooses its rules and batch size and takes replicates through the stages.

    A call takes at most ``step`` replicates on each device.
    """

    def __init__(self, design: Design, cell: Cell, hardware: Hardware, batch: int | None = None) -> None:
        self.design, self.cell, self.devices, self.is_new = design, cell, hardware.devices, True
        groups, self.variants, memory = len(cell.sizes), len(design.models), hardware.memory
        model = cell.stream.bound(design.models[0])._retraced(cell.stream.blank(design.models[0]))
        models = [with_parameters(model, parameters(variant)) for variant in design.models]
        self.model, self.models = model, jax.tree.map(lambda *leaves: np.stack(leaves), *models)

        values = groups * cell.stream.width * (1 + (cell.stream.covariates or 0))
        if sum(cell.sizes) * _BYTES_A_VALUE > memory:
            raise InputError(f"One replicate of sizes {cell.sizes} does not fit in the memory budget; raise memory.")
        held = _BYTES_A_VALUE * (values + 2 * self.variants * len(design.methods) * len(design.prior) ** 2)
        self.averages, cost = averages_of(design.methods), model.training_nodes()
        self.rules, self.tolerance = _rules(design, has_quick_rule(model, groups, cell.stream.is_censored))
        self.is_quick = isinstance(self.rules[0], QuickRule)
        # The cost of one training sample is a guide to that of an FBF. A user's likelihood may cost more for each node.
        own = 8 * model.censored_nodes() if cell.stream.is_censored else cost * (8 if model.holds_user_code() else 1)
        step = _NODES_A_STEP // (2 * values if self.is_quick else 2 * (groups + 1) * design.order + values + own)
        # Every call fills buffers of this capacity, however few its replicates.
        most = min(max(step, 64), 1 << 12 if self.averages else 1 << 14) if hardware.is_cpu else 1 << 20
        self.room = BatchLimits(power_of_two(min(most, memory // (2 * held))), memory, hardware.is_cpu)

        self.name, self.scheme = cell.b if isinstance(cell.b, str) else None, None
        if self.averages:
            # Stored format 1 draws smaller blocks when memory is short.
            block = min(CPU_BLOCK if hardware.is_cpu else GPU_BLOCK, max(memory // (128 * self.variants), 256))
            shape = DataShape(cell.sizes, cell.stream.width, cell.stream.is_censored)
            self.scheme = training_scheme(model, shape, design.options, StudySettings(design.precision, block))
            step = min(step, int(_SAMPLES_A_STEP / (self.scheme.cost(model) * self.variants)))
        step = power_of_two(step if hardware.is_cpu else 256 * max(step, 1))
        self.step = min(step if batch is None else -(-batch // len(self.devices)), self.room.capacity)

    def run(self, stage: Any, settings: tuple[Any, ...], shared: Any, spans: Any, rows: Any) -> Any:
        return stage(settings, self.room, self.devices, shared, spans, rows)

    def draw(self, spans: Any, in_place: bool = False) -> tuple[Prepared, stages.Variation]:
        """Return the statistics of the replicates, and which of them vary. Intrinsic factors also get the samples."""
        return self.run(stages.draw, (bool(self.averages), in_place), (self.models, self.cell.stream), spans, None)

    @functools.cached_property
    def _shared(self) -> tuple[Any, ...]:
        """Return the arguments that the integrals of all the replicates share."""
        n = np.array(self.cell.sizes, float)
        fractions, tables = with_whole(self.model, len(n), np.array(1.0 if self.name else self.cell.b)), None
        if self.is_quick and has_table(self.model):
            with jax.ensure_compile_time_eval():
                tables = jax.device_get(stages.tables(self.model, n, fractions, self.rules[0]))
        return np.arange(self.variants), self.models, fractions, tables, self.tolerance

    def _marginal_ratios(self, spans: Any, prepared: Prepared, variation: stages.Variation) -> tuple[Any, Any]:
        """Return the ratios of the marginal likelihoods, and the p-values of the classical tests.

        Each rule after the first is compiled and run only if some replicate still misses the tolerance.
        """
        design, rows = self.design, (prepared.statistics, prepared.n)
        fractional = tuple(method for method in FRACTIONAL if method in design.methods)
        how = stages.Integration(self.rules[0], design.order, fractional, self.name, self._in_place, variation)
        ratios, pvalues, missed = self.run(stages.marginal_ratios, (how, design.tests), self._shared, spans, rows)
        for rule in self.rules[1:]:
            places, counts = self._places(missed, prepared.status, spans)
            if not is_traced(counts) and not counts.any():
                break
            settings, shared = (
                (how._replace(rule=rule),),
                (*self._shared, self.tolerance / 5 * (rule != self.rules[-1])),
            )
            ratios, missed = self.run(stages.refine, settings, shared, counts, (rows, ratios, places))
        return ratios, pvalues

    @property
    def _in_place(self) -> bool:
        return self.is_quick and self.cell.stream.is_censored

    def _places(self, missed: Any, status: Any, spans: Any) -> tuple[Any, Any]:
        """Return the indices of the valid replicates that missed the tolerance, and the span (0, their number).

        Both are given for each device. The indices of the other replicates follow those that missed.
        """
        xp: Any = jnp if is_traced(missed) else np
        chosen = (xp.asarray(missed) & has_value(xp.asarray(status))).reshape(len(spans), -1)
        chosen = chosen & (xp.arange(self.room.capacity, dtype=np.int32) < spans[:, 1:].astype(np.int32))
        # A stable sort of booleans puts the chosen first, and takes linear time.
        places = xp.argsort(~chosen, axis=1, stable=True).ravel()
        return places, chosen.sum(axis=1)[:, None] * np.array([0, 1])

    def compose(self, spans: Any) -> tuple[Any, Any]:
        """Run all the stages for one span on each device, and return the replicates' results and their tallies.

        Between the stages, the host reads only the statuses and the flags that select replicates for refinement.
        """
        design, (prepared, variation) = self.design, self.draw(spans, self._in_place)

        def average() -> TrainingAverages | None:
            settings, shared = (self.averages, self.variants), (self.models, self.scheme)
            return self.run(stages.average, settings, shared, spans, prepared) if self.scheme else None

        # On the first call both stages may have to be compiled, so they run in two threads.
        marginal_ratios, at_once = (
            functools.partial(self._marginal_ratios, spans, prepared, variation),
            self.is_new and bool(self.averages),
        )
        integrated, training = side_by_side(marginal_ratios, average, at_once and not under_transformation(spans))
        self.is_new, drawn = False, self.scheme is not None and self.scheme.drawn
        shared = drawn, self.tolerance, design.prior, design.threshold, design.alpha
        rows = prepared.status, *integrated, training
        return self.run(stages.finish, (design.methods, not design.summary_only), shared, spans, rows)

    def spans(self, start: int, stop: int) -> np.ndarray:
        """Return, for each device, the first replicate and the number of replicates in its share of the range."""
        edges = start + (stop - start) * np.arange(len(self.devices) + 1) // len(self.devices)
        return np.stack([edges[:-1], np.diff(edges)], 1)

    def real_rows(self, rows: Any, spans: np.ndarray) -> Any:
        """Return the rows without their padding, as NumPy arrays."""

        def real(leaf: Any) -> np.ndarray:
            parts = np.split(np.asarray(leaf), len(spans))
            parts = [part[:count] for part, count in zip(parts, spans[:, 1], strict=True)]
            # One device's rows are not copied, which saves a fast study about 5% of its time.
            return np.concatenate(parts) if len(parts) > 1 else parts[0]

        return jax.tree.map(real, rows)

    def __call__(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return the arrays of the piece for the replicates from ``start`` up to ``stop``."""
        rows, sums = self.compose(spans := self.spans(start, stop))
        return self.real_rows(rows, spans) | {name: np.asarray(array).sum(0) for name, array in sums.items()}
