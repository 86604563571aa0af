"""Running a sequential design: look after look, for the replicates that have not stopped."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._analysis.stopping import weakest
from jaxbf._protocol.capabilities import RunningStatistics
from jaxbf._studies.pieces import Arrays
from jaxbf._studies.results.summary_sums import Scoring, tally
from jaxbf._studies.running import stages, sums
from jaxbf._studies.running.scenario_runner import ScenarioRunner
from jaxbf._studies.truths.drawing import DataGenerator, Held

# The paths of this many replicates are kept, for a plot.
PATHS = 100
_WIDEST_BLOCK = 8
_OF_FACTORS, _OF_TESTS = ("log_bf", "error", "status"), ("pvalue", "statistic")


class SequentialRunner(ScenarioRunner):
    """The runner of a cell with a stopping rule.

    The looks share their compiled stages, since sizes are data. Each method stops by its own evidence, and a
    replicate leaves the batch once all its methods have stopped.
    """

    @functools.cached_property
    def is_running(self) -> bool:
        """Whether a look adds to running statistics. Otherwise it reduces all the data that it has seen."""
        needs_values = self.averages or self.cell.own or self.cell.stream.is_censored
        needs_values = needs_values or self.cell.stream.blank(self.model).trials is not None
        return isinstance(self.model, RunningStatistics) and not self.model.holds_user_code() and not needs_values

    @functools.cached_property
    def _block(self) -> int:
        """Return how many values of each group to draw at a time, so that few of them are wasted."""
        sizes = np.array([look.sizes for look in self.cell.looks])
        growth = int(np.diff(sizes, axis=0).max(initial=1)) if len(sizes) > 1 else int(sizes.max())
        return -(-growth // -(-growth // _WIDEST_BLOCK))

    def _work(self) -> int:
        # With one or two groups, a factor from running statistics is a closed form or a single integral.
        return 2 * self._values_at_once() if self.is_running and len(self.cell.sizes) <= 2 else super()._work()

    def _most_on_a_cpu(self) -> int:
        # A look adds so few values that, in a smaller batch, the calls would cost as much as the work.
        return 1 << 16 if self.is_running else super()._most_on_a_cpu()

    def _values_at_once(self) -> int:
        whole = super()._values_at_once()
        # Even running statistics need some room for whole samples, in case a look has data to check.
        return 4 * _WIDEST_BLOCK + whole // 64 if self.is_running and self.cell.stream.sampler is None else whole

    def __call__(self, start: int, stop: int) -> Arrays:
        spans, capacity = self.spans(start, stop), self.room.capacity
        stream, record = self._stream(start, spans), _Record(self.scoring, start, stop, len(self.cell.looks))
        # For each device: the numbers of its rows, and the places among them of those that go on.
        earlier = numbers = spans[:, :1] + np.arange(capacity)
        places, counts = np.tile(np.arange(capacity), (len(spans), 1)), spans[:, 1]
        state = sums.nothing_seen(self.model, stream, numbers.size) if self.is_running else None
        before = np.zeros(len(self.cell.sizes), int)
        for at, look in enumerate(self.cell.looks):
            live, seen = counts[:, None] * np.array([0, 1]), np.array(look.sizes)
            is_doubtful: Any = True
            if self.is_running:
                shared, carried = (self.models, stream, before, seen), (earlier.ravel(), state, places.ravel())
                drawn, state, doubtful, variation = self.run(sums.advance, (self._block,), shared, live, carried)
                is_doubtful = self.real_rows(doubtful, live).any()
            if is_doubtful:
                drawn, variation = self.draw(stream, live, numbers.ravel(), seen)
            found = self.real_rows(self.evaluate(look, live, drawn, variation, stages.Output(True, None))[0], live)
            goes_on = record.add(at, self.real_rows(numbers.ravel(), live) - start, found)
            if not goes_on.any():
                break
            kept = [np.flatnonzero(part) for part in np.split(goes_on, counts.cumsum()[:-1])]
            before, counts, earlier = seen, np.array(list(map(len, kept))), numbers
            places, numbers = np.zeros((2, *places.shape), int)
            for device, own in enumerate(kept):
                places[device, : len(own)], numbers[device, : len(own)] = own, earlier[device].take(own)
        rows, tallies = record.finished(np.array([look.sizes[0] for look in self.cell.looks]), self.extra_tallies)
        return tallies if self.design.summary_only else rows | tallies

    def _stream(self, start: int, spans: np.ndarray) -> DataGenerator:
        """Return the generator for this batch. A sampler's data are drawn once, since it cannot draw a part."""
        stream = self.stream_from(start)
        if stream.sampler is None:
            return stream
        samples = self.real_rows(self.run(sums.hold, (), stream, spans, None), spans)
        return replace(stream, held=Held(samples, start)).for_replicates(start, len(spans) * self.room.capacity)


class _Record:
    """The result of each replicate, model and method of a batch at the look where it stopped."""

    def __init__(self, scoring: Scoring, start: int, stop: int, looks: int) -> None:
        self.scoring, self.start, self.count, self.looks = scoring, start, stop - start, looks
        self.rows: Arrays = {}

    def add(self, look: int, replicates: np.ndarray, found: Arrays) -> np.ndarray:
        """Take in one look at these replicates, in ascending order, and return which of them go on."""
        decision, factors = found.pop("decision"), found["status"].shape[2]
        if not self.rows:
            self._begin(found)
        is_open = self.look.take(replicates, axis=0) < 0
        self._trace(look, replicates, found["log_bf"], is_open[..., :factors])
        is_decided = np.concatenate([decision >= 0, found["pvalue"] <= self.scoring.alpha], 2)
        stops = is_open & (is_decided | (look == self.looks - 1))
        row, model, method = np.unravel_index(np.flatnonzero(stops), stops.shape)
        self.look[replicates[row], model, method] = np.where(is_decided[row, model, method], look, self.looks)
        for names, chosen, offset in (
            ((*_OF_FACTORS, "decision"), method < factors, 0),
            (_OF_TESTS, method >= factors, factors),
            (("weight",) * ("weight" in found), method >= 0, 0),
        ):
            own = model[chosen], method[chosen] - offset
            for name in names:
                self.rows[name][replicates[row[chosen]], *own] = found.get(name, decision)[row[chosen], *own]
        # NumPy's `any` is slow over short last axes, and this runs at every look.
        return functools.reduce(np.logical_or, (is_open ^ stops).reshape(len(stops), -1).T)

    def _begin(self, found: Arrays) -> None:
        self.rows = {name: np.array(array) for name, array in found.items()} | {"decision": found["status"].copy()}
        _, models, factors, hypotheses, _ = found["log_bf"].shape
        # The index of the look that decided, the number of looks if none did, and -1 so long as sampling goes on.
        self.look = np.full((self.count, models, factors + found["pvalue"].shape[2]), -1)
        self.paths = np.zeros((models, factors, PATHS, self.looks, hypotheses)) if self.start < PATHS else None
        if self.paths is not None:
            self.paths[:, :, self.start : self.start + self.count] = np.nan

    def _trace(self, look: int, replicates: np.ndarray, log_bf: np.ndarray, is_open: np.ndarray) -> None:
        if self.paths is not None:
            few = slice(np.searchsorted(replicates, PATHS - self.start))
            margins = np.where(is_open[few, ..., None], weakest(log_bf[few]), np.nan)
            self.paths[:, :, self.start + replicates[few], look] = np.moveaxis(margins, 0, 2)

    def finished(self, sizes: np.ndarray, extra: tuple[str, ...]) -> tuple[Arrays, Arrays]:
        """Return the batch's rows and its tallies, given the first group's size at each look."""
        rows, (_, negative, positive) = self.rows, self.scoring.picks.T
        picked = np.where(rows["pvalue"] <= self.scoring.alpha, np.where(rows["statistic"] < 0, negative, positive), -1)
        tallies = tally(rows, self.scoring, extra) | {"stops": stop_counts(rows, self.look, self.looks)}
        rows["decision"] = np.concatenate([rows["decision"], picked], 2).astype(np.int32)
        rows["stopped_at"] = sizes[np.minimum(self.look, self.looks - 1)].astype(np.int32)
        return rows, tallies | ({} if self.paths is None else {"paths": self.paths})


def stop_counts(rows: Arrays, look: np.ndarray, looks: int) -> np.ndarray:
    """Return the weights, and their squares, of the replicates that each look decided, and then of the undecided."""
    has_result = ~np.isnan(np.concatenate([rows["log_bf"][..., 1, 0], rows["pvalue"]], 2))
    weights, shape = (has_result * rows.get("weight", 1.0)).ravel(), (*look.shape[1:], looks + 1)
    bins = (look + (looks + 1) * np.arange(look[0].size).reshape(look.shape[1:])).ravel()
    return np.stack([np.bincount(bins, weights**power, np.prod(shape)).reshape(shape) for power in (1, 2)], -1)
