"""Running one cell of a design, with all its models, on this host's devices."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbf._engine.batches import BatchLimits, Hardware
from jaxbf._engine.caches import MemoryCache
from jaxbf._engine.compiling import side_by_side, under_transformation
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError
from jaxbf._factors import core
from jaxbf._factors.availability import averages_of, is_informed
from jaxbf._factors.fractions import with_whole
from jaxbf._numerics.rules import ROUGH, SECOND
from jaxbf._protocol.capabilities import RunningStatistics, has_quick_rule, has_table, tabulation_of
from jaxbf._protocol.model import parameters, with_parameters
from jaxbf._studies.design import TOLERANCE, Cell, Design, Look
from jaxbf._studies.own_methods import capture_method
from jaxbf._studies.running import sequential, stages
from jaxbf._studies.tallies import TALLIES, Arrays, Scoring, extra_tallies, joined
from jaxbf._training import DataShape, StudySettings, training_scheme
from jaxbf._training.sampling import CPU_BLOCK, GPU_BLOCK
from jaxbf._training.scheme import TrainingScheme

_BYTES_A_VALUE = 64
# Quadrature nodes and training samples that one CPU core gets through in a fraction of a second.
_NODES_A_STEP, _SAMPLES_A_STEP = 1 << 24, 1 << 26
# Fitting a table of two statistics takes as long as some thousands of replicates do, so these first ones go without.
_FIRST_TABULATED = 4096
# What a hypothesis costs whose integral is sampled.
_NODES_OF_SAMPLING = 1 << 14
# Running statistics draw at most this many values of a group at a time, and take this many looks between two drops.
_WIDEST_BLOCK, _LOOKS_AT_ONCE = 8, 8
_tables = MemoryCache()


class ScenarioRunner:
    """The runner of one cell, which chooses its rules and batch size and takes replicates through the stages.

    Attributes:
        rules: The requests to try in turn, each for the replicates that the one before left above the ``tolerance``.
        room, whole_room: The limits of the stages, and of `stages.whole_batch` if that serves.
        step: The most replicates of one call on each device.
    """

    def __init__(self, design: Design, cell: Cell, hardware: Hardware, batch: int | None = None) -> None:
        self.design, self.cell, self.devices, self.is_new = design, cell, hardware.devices, True
        variants, memory, entry = len(cell.models), hardware.memory, design.entry(cell)
        self.model = model = cell.models[0]._retraced(cell.stream.blank(cell.models[0]))
        models = [with_parameters(model, parameters(variant)) for variant in cell.models]
        self.models = stages.Models(np.arange(variants), jax.tree.map(lambda *x: np.stack(x), *models))
        self.scoring, self.output = Scoring.of(entry), stages.Output(not design.summary_only, extra_tallies(entry))
        self.averages, self.rules, self.tolerance = averages_of(cell.factors), *self._rules()
        is_quick, keeps_sample = any(rule.quick for rule in self.rules), bool(self.averages or cell.own)
        by_statistics = cell.stream.serves_by_statistics(model)
        self.drawing = stages.Drawing(by_statistics, keeps_sample, is_quick and cell.stream.is_censored)
        self.block, self._by_sizes = self._block(), dict[tuple[int, ...], Any]()

        blank = cell.stream.blank(model)
        values = blank.values.size + (0 if blank.covariates is None else blank.covariates.size)
        if not self.drawing.has_values or (self.block and cell.stream.source.draws_blocks):
            values = 4 * values // cell.stream.width
        elif sum(cell.sizes) * _BYTES_A_VALUE > memory:
            raise InputError(f"One replicate of sizes {cell.sizes} does not fit in the memory budget; raise memory.")
        step = _NODES_A_STEP // self._work(values)
        # Every call fills buffers of the whole capacity, however few its replicates.
        is_cheap = self.rules[0].plan or (by_statistics and len(self.rules) == 1 and not model.has_orderings())
        is_whole = is_cheap and not (keeps_sample or cell.stop or cell.stream.law is None)
        most = min(max(step, 64), 1 << (12 if self.averages or is_whole else 14 if cell.stop or values <= 16 else 13))
        results = variants * (len(cell.factors) + len(cell.own)) * cell.hypotheses**2
        fitting = memory // (2 * _BYTES_A_VALUE * (values + 2 * results))
        capacity = power_of_two(min(most if hardware.is_cpu else 1 << 20, fitting))
        self.room = BatchLimits(max(capacity, 2), memory, hardware.is_cpu)
        if self.averages:
            step = min(step, int(_SAMPLES_A_STEP / (self._scheme(cell.sizes).cost(model) * variants)))
        step = power_of_two(step if hardware.is_cpu else 256 * max(step, 1))
        # One program holds only the results of its replicates. If it keeps none, a larger batch fills no more memory,
        # and spreads the host's work over more replicates.
        most = 1 << (17 if hardware.is_cpu and not design.summary_only else 20)
        most = power_of_two(min(most, memory // (4 * _BYTES_A_VALUE * results)))
        self.whole_room = self.room._replace(capacity=max(most, 2)) if is_whole else None
        capacity = (self.whole_room or self.room).capacity
        self.step = min(step if batch is None else -(-batch // len(self.devices)), capacity)

    def _rules(self) -> tuple[list[core.Request], float]:
        """Return the rules to try in turn, and the error in log B above which a result is flagged."""
        cell, model, tolerance = self.cell, self.model, self.design.tolerance
        usual = core.Request(core.ratio_rows(cell.factors), cell.order)
        plan = None if cell.stream.is_censored else tabulation_of(model, np.array(cell.sizes, float), usual.rows)
        # A table of two statistics for each look would take longer than the looks do.
        if plan and ((cell.stop and len(plan.panels.axes) > 1) or (plan.is_parametric and len(cell.models) > 1)):
            plan = None
        others = (tabulation_of(model, np.array(n, float), usual.rows) for n, _ in cell.looks[:-1])
        plan = plan if plan and all(other == plan for other in others) else None
        has_quick = has_quick_rule(model, len(cell.sizes), cell.stream.is_censored)
        if cell.options.order is not None or not (plan or has_quick or tolerance < TOLERANCE):
            return [usual], tolerance if tolerance < TOLERANCE else np.inf
        # A rule that can never meet the tolerance is not worth trying, and behind a table one quick rule is enough.
        quick = [rule for rule in (ROUGH, SECOND)[bool(plan) :] if has_quick and tolerance > 4 * rule.floor]
        # Data on which the others fail are hard, so the full rule starts above a study's usual order. At that order
        # the two sums whose difference estimates its error could agree by accident.
        orders = sorted({min(2 * cell.order, model.order) if quick else model.order, model.order})
        rules = [usual._replace(quick=rule) for rule in quick] + [usual._replace(order=order) for order in orders]
        is_fitted = plan and (quick or len(plan.panels.axes) == 1)
        return [usual._replace(plan=plan)] * bool(is_fitted) + rules, tolerance

    def _block(self) -> int:
        """Return how many values of each group a look adds to running statistics at a time, or 0 if it keeps none."""
        cell, model = self.cell, self.model
        needs_values = (
            self.drawing.keeps_sample or cell.stream.is_censored or cell.stream.blank(model).trials is not None
        )
        if not cell.stop or not isinstance(model, RunningStatistics) or model.holds_user_code() or needs_values:
            return 0
        sizes = np.array([look.sizes for look in cell.looks])
        growth = int(np.diff(sizes, axis=0).max(initial=1)) if len(sizes) > 1 else int(sizes.max())
        return -(-growth // -(-growth // _WIDEST_BLOCK))

    def _work(self, values: int) -> int:
        """Return roughly what one replicate costs without its training samples, in quadrature nodes."""
        cell, model, first = self.cell, self.model, self.rules[0]
        if "jzs" in cell.factors and core.allowance(model, "jzs"):
            return _NODES_OF_SAMPLING * cell.hypotheses
        if first.quick or first.plan or (self.drawing.by_statistics and not model.has_orderings()):
            return 2 * values + (model.censored_nodes() // 8 if cell.stream.is_censored else 0)
        # The cost of one training sample is a guide to that of an FBF. A user's likelihood may cost more for each node.
        own = model.training_nodes() * (64 if model.holds_user_code() else 1)
        own = 64 * model.censored_nodes() if cell.stream.is_censored else own
        return 2 * (len(cell.sizes) + 1) * cell.order + 8 * values + own

    def run(self, stage: Any, settings: tuple[Any, ...], shared: Any, spans: Any, rows: Any, room: Any = None) -> Any:
        return stage(settings, room or self.room, self.devices, shared, spans, rows)

    def _scheme(self, sizes: tuple[int, ...]) -> TrainingScheme:
        # Stored format 1 draws smaller blocks when memory is short.
        most = max(self.room.memory // (128 * len(self.cell.models)), 256)
        settings = StudySettings(self.design.precision, min(CPU_BLOCK if self.room.is_cpu else GPU_BLOCK, most))
        shape = DataShape(sizes, self.cell.stream.width, self.cell.stream.is_censored)
        return training_scheme(self.model, shape, self.cell.options, settings)

    def _integration(self, level: int) -> stages.Integration:
        b = self.cell.looks[-1].b
        return stages.Integration(self.rules[level], b if isinstance(b, str) else None, self.drawing.in_place)

    def _shared(self, level: int, setting: core.Setting) -> stages.Shared:
        """Return the arguments of one rule, without the tables that it does not read."""
        rule = self.rules[level]
        setting = setting._replace(
            quick_tables=rule.quick and setting.quick_tables, tables=rule.plan and setting.tables
        )
        least_error = self.tolerance / 10 if 0 < level < len(self.rules) - 1 else 0.0
        return stages.Shared(self.models, setting, self.tolerance, least_error)

    def _setting(self, look: Look, is_tabulated: bool = True) -> core.Setting:
        """Return the arguments of the integrals at a look. Other scenarios with the same sizes share the tables."""
        model, n, plan = self.model, np.array(look.sizes, float), is_tabulated and self.rules[0].plan
        fractions = with_whole(model, len(n), np.array(1.0 if isinstance(look.b, str) else look.b))
        setting = core.Setting(fractions, self.cell.scale)
        needs_table = has_table(model, self.cell.stream.is_censored)
        quick = next((rule.quick for rule in self.rules if rule.quick and needs_table), None)

        def with_tables() -> core.Setting:
            tables = quick and jax.device_get(stages.tables(model, n, fractions, quick))
            found = setting._replace(quick_tables=tables)
            return found._replace(tables=self._fitted(n, found) if plan else None)

        if not (plan or quick):
            return setting
        own = plan and (plan.is_parametric or is_informed(model)) and repr(jax.tree.leaves(model))
        key = jax.tree.structure(model), own, repr(look), repr(self.cell.scale), *self.rules[:2], is_tabulated
        return _tables.get(key, with_tables)

    def _fitted(self, n: np.ndarray, setting: core.Setting) -> dict[str, np.ndarray]:
        """Return the tables, from the next rule's values at their points."""
        rule, parts = self.rules[0], []
        assert rule.plan is not None
        points = rule.plan.panels.points()
        statistics = self.model.with_invariants(n, *points)  # type: ignore[attr-defined]
        nodes = core.Prepared(None, statistics, n[:, None], np.zeros(1, np.int32))
        for spans, places in self._calls(np.arange(points.shape[1])):

            def batch(leaf: np.ndarray, places: np.ndarray = places) -> np.ndarray:
                return np.moveaxis(np.asarray(leaf)[..., places if leaf.shape[-1] > 1 else 0 * places[:, :1]], -2, 0)

            rows, shared = (jax.tree.map(batch, nodes), self._unknown()), self._shared(1, setting)
            found = self.run(stages.refine, (self._integration(1),), shared, spans, rows)[0]
            parts.append(self.real_rows(found, spans))
        found = (np.moveaxis(np.concatenate(own)[:, 0], 0, -1) for own in zip(*parts, strict=True))
        return core.fitted(rule.plan, rule.rows, *found)

    def _unknown(self) -> core.Integrals:
        """Return integrals that miss every tolerance, from which `stages.refine` computes all."""
        by_row = len(self.devices), len(self.cell.models), len(self.rules[0].rows)
        shape = *by_row, self.cell.hypotheses, self.room.capacity
        status = np.zeros((*by_row, self.room.capacity), np.int32)
        return core.Integrals(np.zeros(shape), np.full(shape, np.inf), status)

    def _stream(self, start: int, draws_groups: bool = True) -> Any:
        """Return the generator from this replicate on. Code that draws no whole group serves every width."""
        stream = self.cell.stream.for_replicates(start, self.room.capacity * len(self.devices))
        return stream if draws_groups or stream.law is None else replace(stream, width=1)

    def draw(self, spans: Any, start: int, numbers: Any = None, seen: Any = None) -> stages.Drawn:
        stream = self._stream(start, self.drawing.has_values)
        return self.run(stages.draw, (self.drawing,), (self.models, stream, seen), spans, numbers)

    def _for_values(self, sizes: tuple[int, ...]) -> tuple[TrainingScheme | None, list[Any]]:
        """Return the training scheme and the user's methods for a look with these sizes."""
        if sizes not in self._by_sizes:
            cell = self.cell
            own = [
                cell.own[name] if sizes == cell.sizes else capture_method(name, method, self.model, cell.stream, sizes)
                for name, method in cell.functions.items()
            ]
            self._by_sizes[sizes] = self._scheme(sizes) if self.averages else None, own
        return self._by_sizes[sizes]

    def _of_values(self, sizes: tuple[int, ...], spans: Any, prepared: core.Prepared, numbers: Any) -> tuple[Any, Any]:
        """Return what the methods that need the data find, and whether the training samples are a random subset."""
        scheme, own = self._for_values(sizes)
        training = scheme and self.run(
            stages.average, (self.averages,), (self.models, scheme), spans, (prepared, numbers)
        )
        found = self.run(stages.own_methods, (), own, spans, prepared.sample) if own else ((), ())
        return stages.OfValues(training, found), scheme.drawn if scheme else False

    def _integrated(self, spans: Any, prepared: core.Prepared, is_tabulated: bool) -> tuple[core.Integrals, Any]:
        """Return the integrals and the classical tests. A rule is compiled and run only if some replicate needs it."""
        setting, prepared = self._setting(self.cell.looks[0], is_tabulated), prepared._replace(sample=None)
        first = self._integration(0) if is_tabulated or not self.rules[0].plan else None
        shared = self._shared(0, setting)
        found, classical, missed = self.run(stages.integrate, (first, self.cell.tests), shared, spans, prepared)
        for level in range(1, len(self.rules)):
            if not is_traced(missed) and not np.asarray(missed).any():
                break
            rows = prepared, found or self._unknown()
            found, missed = self.run(
                stages.refine, (self._integration(level),), self._shared(level, setting), spans, rows
            )
        return found or self._unknown(), classical

    def by_stages(self, spans: Any, start: int, numbers: Any = None, is_tabulated: bool = True) -> tuple[Any, Any]:
        """Return the results and tallies of a design of fixed size, for a span or some ``numbers`` on each device."""
        drawn, sizes = self.draw(spans, start, numbers), self.cell.sizes
        # On the first call both stages may have to be compiled, so they run in two threads.
        integrated, (of_values, is_drawn) = side_by_side(
            lambda: self._integrated(spans, drawn.prepared, is_tabulated),
            lambda: self._of_values(sizes, spans, drawn.prepared, numbers),
            self.is_new and bool(self.averages) and not under_transformation(spans),
        )
        self.is_new = False
        shared = (self.models, is_drawn, self.tolerance), self.scoring
        bare = drawn._replace(prepared=drawn.prepared._replace(sample=None, statistics=None, n=None))
        return self.run(stages.finish, (self.cell.factors, self.output), shared, spans, (bare, *integrated, of_values))

    def at_once(self, spans: Any, start: int) -> tuple[Any, Any]:
        """Return the same from one program. The results say which replicates it "missed", and left out of the sums."""
        cell, may_miss = self.cell, len(self.rules) > 1
        how = stages.Batch(self.drawing, self._integration(0), cell.factors, cell.tests, self.output, may_miss)
        stream = self._stream(start, self.drawing.has_values)
        shared = self._shared(0, self._setting(cell.looks[0])), stream, self.scoring
        return self.run(stages.whole_batch, (how,), shared, spans, None, self.whole_room)

    @functools.cached_property
    def _before_looks(self) -> tuple[core.Setting, sequential.Record, np.ndarray]:
        """The settings of all the looks, and each device's records and paths before the first."""
        cell, models, looks = self.cell, len(self.cell.models), sequential.room_for(len(self.cell.looks))
        tests = len(self.scoring.picks)
        factors = len(cell.factors) + len(cell.tests) + len(cell.own) - tests
        counts = models, factors, tests, cell.hypotheses * (cell.hypotheses - 1) // 2
        records = sequential.first_records(self.model, cell.stream, counts, bool(self.block))
        paths = np.full((sequential.PATHS, looks, models, factors, cell.hypotheses), np.nan)

        def on_each(leaf: np.ndarray, length: int = self.room.capacity) -> Any:
            return np.ascontiguousarray(np.broadcast_to(leaf, (len(self.devices), *leaf.shape[:-1], length)))

        each = list(map(self._setting, cell.looks))
        settings = jax.tree.map(lambda *leaves: np.stack(leaves), *each, *each[-1:] * (looks - len(each)))
        return settings, jax.tree.map(on_each, records), on_each(paths, cell.hypotheses)

    def look_by_look(self, spans: Any, start: int) -> tuple[Any, Any]:
        """Run a sequential design. Its looks are one loop on the devices, unless a method needs the data themselves.

        Such a method has other code at each look. There is a pass for each rule, and again for each rule with the
        whole data in place of running statistics, and each runs only if some replicate needs it.
        """
        cell, rules, (settings, records, paths) = self.cell, len(self.rules), self._before_looks
        count, stream, narrow = len(cell.looks), self._stream(start), self._stream(start, False)
        sizes = np.array([[0] * len(cell.sizes), *(look.sizes for look in cell.looks)])
        sizes = np.pad(sizes, [(0, sequential.room_for(count) - count), (0, 0)], "edge")
        is_cheap = self.block and (self.rules[0].plan or self._work(0) < 4096)
        looks = sequential.Looks(self._shared(0, settings), narrow, self.scoring, sizes, count, 0, 0, 0)
        for stop in range(1, count + 1) if self.drawing.keeps_sample else [count]:
            of_values, slots, level = stages.OfValues(), None, 0
            if self.drawing.keeps_sample:
                goes_on = (np.asarray(records.level) >= 0) & (np.arange(self.room.capacity) < spans[:, 1:])
                if not goes_on.any():
                    break
                live, seen = goes_on.sum(axis=1)[:, None] * np.array([0, 1]), cell.looks[stop - 1].sizes
                numbers, slots = spans[:, :1] + np.argsort(~goes_on, stable=True), np.maximum(goes_on.cumsum(1) - 1, 0)
                prepared = self.draw(live, start, numbers, sizes[stop]).prepared
                of_values, is_drawn = self._of_values(seen, live, prepared, numbers)
                looks = looks._replace(is_drawn=is_drawn)
            while level < 2 * rules:
                how = sequential.Loop(
                    self._integration(level % rules), cell.factors, cell.tests, self.block * (level < rules)
                )
                own = looks._replace(
                    shared=self._shared(level % rules, settings),
                    stream=narrow if how.block and stream.source.draws_blocks else stream,
                    stop=stop,
                    at_once=_LOOKS_AT_ONCE if is_cheap else 1,
                    level=np.array([level, level + (level % rules < rules - 1), rules], np.int32),
                )
                records, paths, needed = self.run(
                    sequential.run_looks, (how,), own, spans, (records, paths, of_values, slots)
                )
                level = 2 * rules if is_traced(needed) else int(np.min(needed))
        return self.run(sequential.conclude, (self.output,), looks, spans, (records, paths))

    def spans(self, start: int, stop: int) -> np.ndarray:
        """Return, for each device, the first replicate and the number of replicates in its share of the range."""
        edges = start + (stop - start) * np.arange(len(self.devices) + 1) // len(self.devices)
        return np.stack([edges[:-1], np.diff(edges)], 1)

    def real_rows(self, rows: Any, spans: np.ndarray) -> Any:
        """Return the rows without their padding, on the first axis of NumPy arrays."""

        def real(leaf: Any) -> np.ndarray:
            shares = np.broadcast_to(leaf, (*leaf.shape[:-1], max(leaf.shape[-1], spans[:, 1].max())))
            parts = [np.moveaxis(share[..., :count], -1, 0) for share, count in zip(shares, spans[:, 1], strict=True)]
            # One device's rows are not copied, which saves a fast study about 5% of its time.
            return np.concatenate(parts) if len(parts) > 1 else parts[0]

        return jax.tree.map(real, rows)

    def _piece(self, found: tuple[Any, Any], spans: np.ndarray) -> Arrays:
        return self.real_rows(found[0], spans) | {name: np.asarray(own).sum(0) for name, own in found[1].items()}

    def _calls(self, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the spans and each device's padded share of the numbers, as many at a time as the stages hold."""
        most = self.room.capacity * len(self.devices)
        for own in np.split(numbers, range(most, len(numbers), most)):
            # A host's share of a short span can be empty.
            spans, own = self.spans(0, len(own)), own if len(own) else np.zeros(1, int)
            yield spans, own[np.minimum(spans[:, :1] + np.arange(self.room.capacity), len(own) - 1)]

    def _in_parts(self, numbers: np.ndarray, is_tabulated: bool) -> Arrays:
        """Return the arrays of these replicates, which go through the stages."""
        calls = self._calls(numbers)
        return joined([self._piece(self.by_stages(spans, own[0, 0], own, is_tabulated), spans) for spans, own in calls])

    def __call__(self, start: int, stop: int) -> Arrays:
        """Return the arrays of the piece for the replicates from ``start`` up to ``stop``."""
        plan, spans = self.rules[0].plan, self.spans(start, stop)
        if self.cell.stop:
            found, looks = self._piece(self.look_by_look(spans, start), spans), len(self.cell.looks)
            found |= {"stops": found["stops"][:, :, : looks + 1], "paths": found["paths"][:, :, :, :looks]}
            return {name: array for name, array in found.items() if name != "paths" or start < sequential.PATHS}
        first = _FIRST_TABULATED if plan and len(plan.panels.axes) > 1 else 0
        if start < first < stop:
            return joined([self(start, first), self(first, stop)])
        if start < first or self.whole_room is None:
            return self._in_parts(np.arange(start, stop), start >= first)
        found = self._piece(self.at_once(spans, start), spans)
        if len(missed := np.flatnonzero(found.pop("missed", ()))):
            for name, array in self._in_parts(start + missed, True).items():
                found[name] = found[name] + array if name in TALLIES else np.array(found[name])
                if name not in TALLIES:
                    found[name][missed] = array
        return found
