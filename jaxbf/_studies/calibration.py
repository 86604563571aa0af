"""Choose the fraction b that meets a target over simulated data, by differentiating through the study."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxbf._analysis.curves import fraction_grid
from jaxbf._display import Block, Heading, Printable
from jaxbf._errors import InputError
from jaxbf._factors import pipeline
from jaxbf._inputs import checks
from jaxbf._models.protocol import Model
from jaxbf._numerics.compiling import staged
from jaxbf._result import posterior
from jaxbf._studies.design import make_design, single_truth
from jaxbf._studies.drawing import Source, Stream, draw_replicate, open_stream

if TYPE_CHECKING:
    import pandas as pd

_CRITERIA = {
    "misleading": "the rate of misleading evidence",
    "strong": "the rate of strong evidence for the truth",
    "wins": "the rate at which the truth is favoured",
    "posterior": "the mean posterior probability of the truth",
}
_CHUNK, _SCAN, _MOST_STEPS = 50, 24, 30


class Rate(NamedTuple):
    value: Any
    slope: Any
    se: Any
    failed: Any


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Printable):
    """The result of `calibrate`.

    Attributes:
        b: The fraction that meets the target, or None if none does. Of several, the nearest to the default.
        fitted: The criterion at ``b`` on the replicates that chose it.
        fresh, fresh_se: The criterion at ``b`` on as many new replicates, and its standard error.
        confirmed: Whether ``fresh`` is within three standard errors of the target, both sets' errors counted.
        reachable: The least and the most that the criterion takes over the range of b.
        steps: Gradient steps taken.
        failed: Replicates without a result, which the criterion leaves out.
        target, criterion, true_hypothesis: What was asked for.
    """

    b: float | None
    fitted: float
    fresh: float
    fresh_se: float
    confirmed: bool
    reachable: tuple[float, float]
    steps: int
    failed: int
    target: float
    criterion: str
    true_hypothesis: str
    _scan: dict[str, np.ndarray]

    def to_frame(self) -> "pd.DataFrame":
        """The criterion and its derivative over the range of b."""
        import pandas as pd

        return pd.DataFrame(self._scan)

    def _blocks(self) -> list[Block]:
        goal = f"{_CRITERIA[self.criterion]} to {self.target:g} when {self.true_hypothesis} holds"
        verdict = (
            f"No b brings {goal}: over the whole range it stays between {self.reachable[0]:.4g} and "
            f"{self.reachable[1]:.4g}. Change the target, the threshold or the sizes."
            if self.b is None
            else f"b = {self.b:.4g} brings {goal}. Fresh replicates give {self.fresh:.4f} (SE {self.fresh_se:.4f}), "
            f"which {'confirms it' if self.confirmed else 'does NOT confirm it; use more replicates'}."
        )
        return [
            Heading("Calibration of b"),
            verdict,
            *[f"Warning: {self.failed:,} replicates failed."] * bool(self.failed),
        ]


def _draw(model: Model, stream: Stream, replicates: Array, source: Source) -> pipeline.Prepared:
    def one(replicate: Array) -> pipeline.Prepared:
        return pipeline.prepare(model, draw_replicate(source, stream, replicate, model.accepts_logs))._replace(
            sample=None
        )

    return lax.map(jax.vmap(one), replicates)


def _rate(
    model: Model, prepared: pipeline.Prepared, b: Array, cut: Array, criterion: str, true: int, order: int
) -> Rate:
    def score(b: Array, one: pipeline.Prepared) -> Array:
        """The posterior, or a margin that is positive when the event occurs."""
        log_bf = pipeline.single(model, one, b, "fbf", None, order).log_bf
        weakest = jnp.delete(log_bf[true], true).min()
        scores = {"misleading": -weakest - cut, "strong": weakest - cut, "wins": weakest}
        return posterior(log_bf)[true] if criterion == "posterior" else scores[criterion]

    def study(b: Array) -> tuple[Array, Array]:
        scores = lax.map(jax.vmap(functools.partial(score, b)), prepared).ravel()
        known = ~jnp.isnan(scores)
        if criterion == "posterior":
            return jnp.mean(scores, where=known), scores
        # A rate is a step function of b. Its slope is taken from a smooth step, as wide as a density kernel.
        width = lax.stop_gradient(0.4 * jnp.nanstd(scores) * len(scores) ** -0.2 + 1e-12)
        return jnp.mean(jax.nn.sigmoid(scores / width), where=known), jnp.where(known, scores >= 0, jnp.nan)

    _, slope, outcomes = jax.jvp(study, (b,), (jnp.ones_like(b),), has_aux=True)
    failed = jnp.isnan(outcomes).sum()
    return Rate(jnp.nanmean(outcomes), slope, jnp.nanstd(outcomes) / jnp.sqrt(len(outcomes) - failed), failed)


_compiled_draw, _compiled_rate = (staged(_draw, "source"), staged(_rate, "criterion", "true", "order", quick=False))


def calibrate(
    model: Model,
    truth: Any,
    sizes: Any,
    target: float,
    *,
    criterion: str = "misleading",
    threshold: float = 10.0,
    true_hypothesis: str | None = None,
    replicates: int = 4000,
    seed: int = 0,
    order: int | None = None,
) -> Calibration:
    """Find the b at which a criterion of the FBF equals ``target``, and check it on fresh replicates.

    Args:
        model, truth, sizes, threshold, true_hypothesis, seed, order: As in `simulate`, for one scenario.
        target: The wanted value, between 0 and 1.
        criterion: The rate of "misleading" or of "strong" evidence, the rate at which the truth "wins", or its
            mean "posterior" probability. Prior weights are equal.
        replicates: For the fit, and as many again for the check. Rounded up to a multiple of 50.
    """
    if criterion not in _CRITERIA:
        raise InputError(f"criterion must be one of {', '.join(map(repr, _CRITERIA))}, not {criterion!r}.")
    target = checks.check_probability(target, "target")
    with jax.enable_x64(True):
        design = make_design(
            model, truth, sizes, seed=seed, methods="fbf", b=1, threshold=threshold, true_hypothesis=true_hypothesis
        )
        true, model, cell = single_truth(design), design.models[0], design.cells[0]
        chunks = -(
            -checks.check_count(replicates, "replicates", 100, max(checks.MAX_CELLS // sum(cell.sizes), 100)) // _CHUNK
        )
        source, stream = open_stream(cell.truth, cell.sizes, design.seed)
        settings = (
            np.log(design.threshold),
            criterion,
            true,
            design.order if order is None else checks.check_order(order),
        )

        def study(numbers: np.ndarray) -> Callable[[float], Rate]:
            prepared = _compiled_draw(model, stream, numbers, source)
            return lambda b: Rate(*map(float, _compiled_rate(model, prepared, np.float64(b), *settings)))

        fitting, checking = map(study, np.arange(2 * chunks * _CHUNK).reshape(2, chunks, _CHUNK))
        n = np.array(cell.sizes, float)
        scan = _scanned(fitting, fraction_grid(float(model.smallest_count(n)), n.sum(), _SCAN))
        default = checks.named_fractions(model, n)["minimal"]
        grid, rates = scan["b"], scan["value"]
        if np.isnan(rates).all():
            raise InputError(
                "Every replicate failed. Check that the distribution suits the model; simulate() shows why."
            )
        brackets = np.flatnonzero((rates[:-1] - target) * (rates[1:] - target) <= 0)
        b, steps, fitted, fresh = None, 0, *[Rate(math.nan, math.nan, math.nan, scan["failed"].min())] * 2
        if len(brackets):
            at = brackets[np.argmin(abs(np.log(np.sqrt(grid[brackets] * grid[brackets + 1]) / default)))]
            b, fitted, steps = _descend(fitting, target, grid[at], grid[at + 1], rates[at] < rates[at + 1])
            fresh = checking(b)
    confirmed = bool(abs(fresh.value - target) <= 3 * math.hypot(fresh.se, fitted.se))
    reachable = float(np.nanmin(rates)), float(np.nanmax(rates))
    figures = fitted.value, fresh.value, fresh.se, confirmed, reachable, steps, int(fitted.failed)
    return Calibration(b, *figures, target, criterion, f"H{true + 1}", scan)


def _scanned(rate: Callable[[float], Rate], grid: np.ndarray) -> dict[str, np.ndarray]:
    """The criterion over the range, more finely around its extremes. At b = 1 there is no evidence to count."""
    found = {b: rate(b) for b in np.minimum(grid, 1 - 1e-6)}
    for _ in range(3):
        points = sorted(found)
        values = np.nan_to_num([found[b].value for b in points], nan=0.5)
        for at in {int(values.argmin()), int(values.argmax())} - {0, len(points) - 1}:
            found |= {b: rate(b) for b in ((points[at] + points[at + side]) / 2 for side in (-1, 1))}
    columns = np.array([found[b] for b in sorted(found)]).T
    return {"b": np.array(sorted(found))} | dict(zip(Rate._fields, columns, strict=True))


def _descend(
    rate: Callable[[float], Rate], target: float, low: float, high: float, rising: bool
) -> tuple[float, Rate, int]:
    """Minimise |rate − target|. Polyak's step makes that Newton's method; the bracket keeps it safe."""
    optimizer, b, visited = (optax.polyak_sgd(max_learning_rate=1e12, eps=1e-300), jnp.array((low + high) / 2), [])
    state = optimizer.init(b)
    for _ in range(_MOST_STEPS):
        found = rate(float(b))
        miss = found.value - target
        visited.append((abs(miss), float(b), found))
        if abs(miss) <= 0.05 * found.se:
            break
        low, high = (low, float(b)) if (miss > 0) == rising else (float(b), high)
        updates, state = optimizer.update(jnp.array(np.sign(miss) * found.slope), state, b, value=abs(miss))
        b = optax.apply_updates(b, updates)
        b = b if low < b < high else jnp.array((low + high) / 2)
    return *min(visited)[1:], len(visited) - 1
