"""Running one cell of a design, with all its models, on this host's devices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._engine.batches import BatchLimits, Hardware
from jaxbf._engine.compiling import side_by_side, under_transformation
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._factors.availability import averages_of
from jaxbf._factors.core import Prepared, ratio_rows
from jaxbf._inputs.fractions import with_whole
from jaxbf._numerics.quick_rule import QuickRule
from jaxbf._protocol.model import parameters, with_parameters
from jaxbf._protocol.quick import has_quick_rule, has_table
from jaxbf._status import has_value
from jaxbf._studies.design import TOLERANCE, Cell, Design, Look, own_method
from jaxbf._studies.results.summary_sums import Scoring, extra_tallies
from jaxbf._studies.running import stages
from jaxbf._studies.truths.drawing import DataGenerator
from jaxbf._training.choice import DataShape, StudySettings, training_scheme
from jaxbf._training.scheme import TrainingAverages, TrainingScheme
from jaxbf._training.subset_sources import CPU_BLOCK, GPU_BLOCK

_BYTES_A_VALUE = 64
# Quadrature nodes and training samples that one CPU core gets through in a fraction of a second.
_NODES_A_STEP, _SAMPLES_A_STEP = 1 << 24, 1 << 26


def _rules(cell: Cell, tolerance: float, has_quick: bool) -> tuple[tuple[QuickRule | int, ...], float]:
    """Return the quadrature rules to try in turn, and the error in log B above which a result is flagged.

    Each rule is a quick rule or the order of the full rule.
    """
    model = cell.models[0]
    if cell.options.order is not None or not (has_quick or tolerance < TOLERANCE):
        return (cell.order,), tolerance if tolerance < TOLERANCE else np.inf
    # A rule that can never meet the tolerance is not worth trying.
    quick = [rule for rule in getattr(model, "quick_rules", ()) if has_quick and tolerance > 4 * rule.floor]
    # Data on which the quick rules fail are hard, so the full rule starts above a study's usual order. At that order
    # the two sums whose difference estimates its error could agree by accident.
    return (*quick, *sorted({min(2 * cell.order, model.order), model.order})), tolerance


class _Setting(NamedTuple):
    """What all the replicates of one look share: the arguments of their integrals, and their training scheme."""

    integrals: tuple[Any, ...]
    scheme: TrainingScheme | None
    own_methods: list[Any]


class ScenarioRunner:
    """The runner of one cell, which chooses its rules and batch size and takes replicates through the stages.

    A call takes at most ``step`` replicates on each device.
    """

    def __init__(self, design: Design, cell: Cell, hardware: Hardware, batch: int | None = None) -> None:
        self.design, self.cell, self.devices, self.is_new = design, cell, hardware.devices, True
        groups, self.variants, memory = len(cell.sizes), len(cell.models), hardware.memory
        model = cell.models[0]._retraced(cell.stream.blank(cell.models[0]))
        models = [with_parameters(model, parameters(variant)) for variant in cell.models]
        self.model, self.models = model, (np.arange(self.variants), jax.tree.map(lambda *x: np.stack(x), *models))
        described = {name: getattr(design, name) for name in ("threshold", "alpha", "summary_only")} | cell.described
        self.scoring, self.extra_tallies = Scoring.of(described), extra_tallies(described)
        self.averages, self._settings = averages_of(cell.factors), dict[tuple[int, ...], _Setting]()

        if sum(cell.sizes) * _BYTES_A_VALUE > memory:
            raise InputError(f"One replicate of sizes {cell.sizes} does not fit in the memory budget; raise memory.")
        values = self._values_at_once()
        results = self.variants * len(described["methods"]) * len(described["prior"]) ** 2
        self.rules, self.tolerance = _rules(
            cell, design.tolerance, has_quick_rule(model, groups, cell.stream.is_censored)
        )
        self.is_quick = isinstance(self.rules[0], QuickRule)
        self.scale = cell.options.prior_scale(model, groups) if "jzs" in cell.factors else None
        self.looks_up = "jzs" in cell.factors and cell.options.order is None and self._jzs_table(cell.sizes) is not None
        if self.looks_up and not self.is_quick:
            # The few replicates for which the table is not accurate enough need a second rule.
            self.rules, self.tolerance = (cell.order, model.order), design.tolerance
        step = _NODES_A_STEP // self._work()
        most = min(max(step, 64), self._most_on_a_cpu()) if hardware.is_cpu else 1 << 20
        fitting = memory // (2 * _BYTES_A_VALUE * (values + 2 * results))
        self.room = BatchLimits(power_of_two(min(most, fitting)), memory, hardware.is_cpu)
        if self.averages:
            step = min(step, int(_SAMPLES_A_STEP / (self._scheme(cell.sizes).cost(model) * self.variants)))
        step = power_of_two(step if hardware.is_cpu else 256 * max(step, 1))
        self.step = min(step if batch is None else -(-batch // len(self.devices)), self.room.capacity)

    def _work(self) -> int:
        """Return roughly what one replicate costs without its training samples, in quadrature nodes."""
        cell, model, values = self.cell, self.model, self._values_at_once()
        if self.is_quick or (self.looks_up and cell.factors == ("jzs",)):
            return 2 * values
        # The cost of one training sample is a guide to that of an FBF. A user's likelihood may cost more for each node.
        own = model.training_nodes() * (64 if model.holds_user_code() else 1)
        own = 64 * model.censored_nodes() if cell.stream.is_censored else own
        return 2 * (len(cell.sizes) + 1) * cell.order + 8 * values + own

    def _most_on_a_cpu(self) -> int:
        """Return the largest batch. Every call fills buffers of that capacity, however few its replicates."""
        return 1 << 12 if self.averages else 1 << 14

    def _values_at_once(self) -> int:
        """Return how many values of one replicate the stages hold."""
        return len(self.cell.sizes) * self.cell.stream.width * (1 + (self.cell.stream.covariates or 0))

    def run(self, stage: Any, settings: tuple[Any, ...], shared: Any, spans: Any, rows: Any) -> Any:
        return stage(settings, self.room, self.devices, shared, spans, rows)

    def stream_from(self, start: int) -> DataGenerator:
        return self.cell.stream.for_replicates(start, self.room.capacity * len(self.devices))

    def draw(
        self, stream: DataGenerator, spans: Any, numbers: Any = None, seen: Any = None
    ) -> tuple[stages.Drawn, stages.Variation]:
        """Return the statistics of the replicates, and which of them vary. Methods that need the samples get them."""
        settings = bool(self.averages or self.cell.own), self._in_place
        return self.run(stages.draw, settings, (self.models, stream, seen), spans, numbers)

    def _scheme(self, sizes: tuple[int, ...]) -> TrainingScheme:
        # Stored format 1 draws smaller blocks when memory is short.
        block = min(CPU_BLOCK if self.room.is_cpu else GPU_BLOCK, max(self.room.memory // (128 * self.variants), 256))
        shape = DataShape(sizes, self.cell.stream.width, self.cell.stream.is_censored)
        return training_scheme(self.model, shape, self.cell.options, StudySettings(self.design.precision, block))

    def _jzs_table(self, sizes: tuple[int, ...]) -> Any:
        with jax.ensure_compile_time_eval():
            return jax.device_get(stages.jzs_table(self.model, np.array(sizes, float), self.scale))

    def _setting(self, look: Look) -> _Setting:
        if look.sizes not in self._settings:
            n, cell = np.array(look.sizes, float), self.cell
            fractions, tables = (
                with_whole(self.model, len(n), np.array(1.0 if isinstance(look.b, str) else look.b)),
                None,
            )
            if self.is_quick and has_table(self.model) and cell.factors != ("jzs",):
                with jax.ensure_compile_time_eval():
                    tables = jax.device_get(stages.tables(self.model, n, fractions, self.rules[0]))
            tables = stages.Tables(tables, self.scale, self._jzs_table(look.sizes) if self.looks_up else None)
            own = [
                cell.own[name]
                if look.sizes == cell.sizes
                else own_method(name, one, self.model, cell.stream, look.sizes)
                for name, one in cell.functions.items()
            ]
            scheme = self._scheme(look.sizes) if self.averages else None
            self._settings[look.sizes] = _Setting((*self.models, fractions, tables, self.tolerance), scheme, own)
        return self._settings[look.sizes]

    def _marginal_ratios(
        self, look: Look, spans: Any, prepared: Prepared, variation: stages.Variation
    ) -> tuple[Any, Any]:
        """Return the ratios of the marginal likelihoods, and the results of the classical tests.

        Each rule after the first is compiled and run only if some replicate still misses the tolerance.
        """
        cell, rows, shared = self.cell, (prepared.statistics, prepared.n), self._setting(look).integrals
        name = look.b if isinstance(look.b, str) else None
        how = stages.Integration(self.rules[0], cell.order, ratio_rows(cell.factors), name, self._in_place, variation)
        ratios, classical, missed = self.run(stages.marginal_ratios, (how, cell.tests), shared, spans, rows)
        for rule in self.rules[1:]:
            # Usually no replicate misses, and this check is much cheaper than sorting them.
            if not is_traced(missed) and not np.asarray(missed).any():
                break
            places, counts = self._places(missed, prepared.status, spans)
            if not is_traced(counts) and not counts.any():
                break
            least_error = self.tolerance / 5 * (rule != self.rules[-1])
            settings, misses = (how._replace(rule=rule),), (rows, ratios, places)
            ratios, missed = self.run(stages.refine, settings, (*shared, least_error), counts, misses)
        return ratios, classical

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

    def evaluate(
        self, look: Look, spans: Any, drawn: stages.Drawn, variation: stages.Variation, output: stages.Output
    ) -> tuple[Any, Any]:
        """Run the stages after the drawing, and return the replicates' results and their tallies.

        Between the stages, the host reads only the statuses and the flags that select replicates for refinement.
        """
        prepared, (_, scheme, own) = drawn.prepared, self._setting(look)

        def average() -> TrainingAverages | None:
            settings, shared = (self.averages, self.variants), (self.models[1], scheme)
            rows = drawn._replace(weight=None, true=None)
            return self.run(stages.average, settings, shared, spans, rows) if scheme else None

        # On the first call both stages may have to be compiled, so they run in two threads.
        marginal_ratios = functools.partial(self._marginal_ratios, look, spans, prepared, variation)
        at_once = self.is_new and bool(self.averages) and not under_transformation(spans)
        integrated, training = side_by_side(marginal_ratios, average, at_once)
        self.is_new = False
        own_results = self.run(stages.own_methods, (), own, spans, prepared.sample) if own else [[], []]
        shared = scheme is not None and scheme.drawn, self.tolerance, self.scoring
        rows = prepared.status, drawn.weight, drawn.true, own_results, *integrated, training
        return self.run(stages.finish, (self.cell.factors, output), shared, spans, rows)

    def compose(self, spans: Any, start: int = 0) -> tuple[Any, Any]:
        """Run all the stages of a design of fixed size, for one span on each device. The first begins at ``start``."""
        output = stages.Output(not self.design.summary_only, self.extra_tallies)
        return self.evaluate(self.cell.looks[0], spans, *self.draw(self.stream_from(start), spans), output)

    def spans(self, start: int, stop: int) -> np.ndarray:
        """Return, for each device, the first replicate and the number of replicates in its share of the range."""
        edges = start + (stop - start) * np.arange(len(self.devices) + 1) // len(self.devices)
        return np.stack([edges[:-1], np.diff(edges)], 1)

    def real_rows(self, rows: Any, spans: np.ndarray) -> Any:
        """Return the rows without their padding, as NumPy arrays."""

        def real(leaf: Any) -> np.ndarray:
            shares = np.asarray(leaf).reshape(len(spans), len(leaf) // len(spans), *leaf.shape[1:])
            parts = [share[:count] for share, count in zip(shares, spans[:, 1], strict=True)]
            # One device's rows are not copied, which saves a fast study about 5% of its time.
            return np.concatenate(parts) if len(parts) > 1 else parts[0]

        return jax.tree.map(real, rows)

    def __call__(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Return the arrays of the piece for the replicates from ``start`` up to ``stop``."""
        rows, sums = self.compose(spans := self.spans(start, stop), start)
        return self.real_rows(rows, spans) | {name: np.asarray(array).sum(0) for name, array in sums.items()}
