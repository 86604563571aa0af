"""The public function ``jaxbf.custom_model``, with its check that the densities are normalised alike."""

import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxbf._arguments import check_count, check_order, check_scalar
from jaxbf._custom.hypothesis import MOST_OF_EACH_KIND, Densities, Hypothesis, constrained, densities
from jaxbf._custom.model import CensoredModel, CustomModel, GroupedModel
from jaxbf._engine.compiling import CachedJit, under_transformation
from jaxbf._engine.settings import own_settings
from jaxbf._errors import AccuracyWarning, InputError
from jaxbf._families.intervals import posterior_grid
from jaxbf._protocol.model import Model

_POINTS = 1024


@CachedJit
def _log_density(hypothesis: Densities, x: Array) -> Array:
    """Return the first group's log density, at arbitrary parameters chosen so that no constant is 1 by chance."""
    ranges = hypothesis.ranges + hypothesis.own_ranges
    values = [constrained(0.4 + 0.15 * at + 0 * x[0], *bounds)[0] for at, bounds in enumerate(ranges)]
    return jax.vmap(lambda one: hypothesis.log_likelihood(one, np.int64(0), *values))(x)


def _totals(hypothesis: Densities) -> list[float]:
    """Return the density's total mass on five supports: the real line, x > 0, (0, 1), the counts, and {0, 1}."""

    def log_density(x: np.ndarray) -> np.ndarray:
        found = np.asarray(_log_density(hypothesis, np.resize(x, _POINTS)))[: len(x)]
        return np.where(found < np.inf, found, -np.inf)

    def integral(log_f: Callable[[np.ndarray], np.ndarray]) -> float:
        if not np.isfinite(log_f(start := np.linspace(-30, 30, _POINTS))).any():
            return np.nan
        u, weights = posterior_grid(log_f, start, 512)
        top = weights.argmax()
        return float(np.exp(log_f(u[[top]])[0]) * np.gradient(u)[top] / weights[top]) if len(u) > 50 else np.nan

    counts = np.exp(log_density(np.arange(_POINTS, dtype=float)))
    return [
        integral(lambda u: log_density(np.sinh(u)) + np.log(np.cosh(u))),
        integral(lambda u: log_density(np.exp(u)) + u),
        integral(lambda u: log_density(1 / (1 + np.exp(-u))) - np.logaddexp(0, u) - np.logaddexp(0, -u)),
        counts.sum(),
        counts[:2].sum(),
    ]


def unequal_constants(hypotheses: Sequence[Densities]) -> str | None:
    """Return a warning if one density integrates to 1 and another does not. A constant that all lack is harmless."""
    with np.errstate(all="ignore"):
        totals = np.transpose(list(map(_totals, hypotheses)))
    is_one = abs(totals - 1) < np.array([1e-3, 1e-3, 1e-3, 1e-9, 1e-9])[:, None]
    for own, ones in zip(totals, is_one, strict=True) if not is_one.all(axis=1).any() else ():
        if ones.any() and (is_off := abs(own - 1) > 0.01).any():
            return (
                f"The density of {hypotheses[is_off.argmax()].name!r} integrates to {own[is_off.argmax()]:.3g} at "
                f"trial "
                f"parameters, and that of {hypotheses[ones.argmax()].name!r} to 1. That shifts every Bayes factor. "
                f"Keep "
                "all the constants of each log_likelihood."
            )
    return None


def custom_model(
    hypotheses: Sequence[Hypothesis],
    training_sizes: Sequence[int] | int,
    *,
    nested: bool = False,
    positive: bool = False,
    smallest_count: float = 0.0,
    training_order: int = 32,
    title: str = "A custom model",
) -> Model:
    """Return a model from your own likelihoods and priors, for independent observations. See docs/extending.md.

    Args:
        hypotheses: Two or more `Hypothesis`, in the order H1, H2, …
        training_sizes: How many observations a minimal training sample takes from each group: one number for any
            number of groups, or a sequence, which fixes that number. The default fraction is their sum over n.
        nested: Whether the last hypothesis holds all the others, which the AIBF and EIBF need.
        positive: Whether to refuse data that are zero or negative.
        smallest_count: If you know it, the b·n above which the integrals exist. Smaller b are then refused
            outright, and not just flagged.
        training_order: The `order` of a training sample's integrals; ``order=`` sets it for the whole data.
        title: The heading of reports.

    Warns:
        AccuracyWarning: If one hypothesis's density integrates to one, and another's does not.

    >>> import jax.numpy as jnp
    >>> import jaxbf
    >>> density, prior = lambda x, group, mean: -jnp.log(mean) - x / mean, lambda mean: -jnp.log(mean)
    >>> same = jaxbf.Hypothesis("one mean", density, prior, {"mean": "positive"})
    >>> apart = jaxbf.Hypothesis("own means", density, group_parameters={"mean": "positive"}, log_group_prior=prior)
    >>> model = jaxbf.custom_model([same, apart], training_sizes=1, nested=True)
    >>> jaxbf.fbf(model, [[2, 5, 3], [14, 30, 21], [4, 6]]).posterior().round(2)
    array([0.34, 0.66])

    References:
        O'Hagan (1995); Berger & Pericchi (1996).
    """
    parts = tuple(hypotheses) if isinstance(hypotheses, Sequence) else ()
    if len(parts) < 2 or not all(isinstance(part, Hypothesis) for part in parts):
        raise InputError("A model needs a list of two or more jaxbf.Hypothesis.")
    sizes = tuple(check_count(size, "Each training size", 1, 12) for size in np.atleast_1d(training_sizes))
    floor = float(check_scalar(smallest_count, "smallest_count"))
    is_open = np.ndim(training_sizes) == 0
    if not 0 <= floor < (np.inf if is_open else sum(sizes)):
        raise InputError(
            f"smallest_count is {floor:g}; it must be at least 0 and below the training size, {sum(sizes)}."
        )
    has_survival = [part.log_survival is not None for part in parts]
    if any(has_survival) and not (all(has_survival) and positive and len(set(sizes)) == 1):
        raise InputError(
            "For censored data give every hypothesis a log_survival, pass positive=True, and take one training size "
            "for all groups."
        )
    kind = (
        CensoredModel
        if any(has_survival)
        else GroupedModel
        if any(part.group_parameters for part in parts)
        else CustomModel
    )
    if kind is not CustomModel and (wide := [part.name for part in parts if len(part.parameters) > MOST_OF_EACH_KIND]):
        raise InputError(
            f"{wide[0]!r} has three shared parameters. Beside group_parameters or log_survival the limit is "
            f"{MOST_OF_EACH_KIND}; make one of them a group parameter, or integrate it out."
        )
    with own_settings():
        current = list(map(densities, parts))
        if not under_transformation(current) and (doubt := unequal_constants(current)):
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return kind(parts, sizes, bool(nested), bool(positive), floor, check_order(training_order), str(title), (is_open,))
