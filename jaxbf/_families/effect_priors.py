"""The prior of one standardised effect δ: the default Cauchy one, or a t or normal one with any location.

A t prior is a normal one whose variance g is inverse gamma (Gronau, Ly and Wagenmakers 2020). Given g and σ, the
likelihood ratio and the posterior share of an interval are closed forms, which leaves a double integral.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.settings import EPSILON
from jaxbf._errors import InputError
from jaxbf._families.jzs import DEFAULT_SCALE, Design, Regions, effect_marginals, rounding, t_statistic
from jaxbf._families.moments import Moments
from jaxbf._families.orderings import log_total
from jaxbf._numerics.elementary import exp, log1p
from jaxbf._numerics.rules import DEPTH, Integral
from jaxbf._numerics.special import log_gamma_kernel, log_normal_between
from jaxbf._numerics.trapezoid import integrate_peak, sinh_map
from jaxbf._protocol.capabilities import ConventionalPrior
from jaxbf._protocol.mathematics import Marginals
from jaxbf._protocol.model import with_parameters
from jaxbf._protocol.truth import Truth

_FAR = 1e100


class InformedPrior(NamedTuple):
    """A t distribution of δ, or without ``df`` a normal one."""

    mean: Any
    scale: Any
    df: Any = None


@dataclass(frozen=True)
class OneEffect(ConventionalPrior):
    """A model whose JZS factor concerns one standardised effect, so that the user can give its prior."""

    _effect_prior: Any = field(default=None, init=False, repr=False, metadata={"code": True})

    def effect_regions(self) -> tuple[Any, Regions] | None:
        """Return the null value and each hypothesis's intervals of δ, or None if the hypotheses concern more than δ."""
        raise NotImplementedError

    def jzs_is_informed(self) -> bool:
        return self._effect_prior is not None

    def jzs_scale(self, groups: int) -> float:
        return DEFAULT_SCALE if self._effect_prior is None else self._effect_prior.scale

    def jzs_prior(self, scale: Any) -> str:
        if (prior := self._effect_prior) is None:
            return super().jzs_prior(scale)
        if prior.df is None:
            return f"a normal prior with the mean {prior.mean:.3g} and the SD {float(scale):.3g}"
        return f"a t({prior.df:g}) prior with the location {prior.mean:.3g} and the scale {float(scale):.3g}"

    def jzs_marginals(self, statistics: Moments, scale: Any, order: int) -> Marginals:
        null, regions = self.effect_regions() or (0.0, ())
        t = t_statistic(statistics, null)
        if self._effect_prior is None:
            return effect_marginals(regions, t, statistics.n, scale, order)
        return _informed_marginals(regions, t, Design.of(statistics.n), self._effect_prior._replace(scale=scale), order)

    def stored_parameters(self) -> dict[str, Any]:
        found = super().stored_parameters()  # type: ignore[misc]
        found.pop("_effect_prior", None)
        return found | ({"effect_prior": repr(tuple(self._effect_prior))} if self._effect_prior else {})


def with_effect_prior(model: Any, prior: Any, scale: Any = None) -> Any:
    """Return the model with this prior of its effect, if one is given. A grid of models gives a grid."""
    if prior is None:
        return model
    if isinstance(model, Mapping):
        return {name: with_effect_prior(one, prior, scale) for name, one in model.items()}
    if isinstance(model, list | tuple):
        return [with_effect_prior(one, prior, scale) for one in model]
    if not isinstance(model, OneEffect):
        raise InputError(
            f"effect_prior is for NormalMean and for Anova with two groups, not for {type(model).__name__}."
        )
    if scale is not None:
        raise InputError("effect_prior has a scale of its own; omit scale.")
    described = prior._describe(1) if isinstance(prior, Truth) and prior._groups() == 1 else {}
    if described.get("family") not in ("Normal", "StudentT") or "priors" in described:
        raise InputError(
            f"effect_prior is {prior!r}; give jaxbf.StudentT(df, mean, scale) or jaxbf.Normal(mean, sd), with numbers."
        )
    values = {"scale" if name == "sd" else name: own[0] for name, own in described["parameters"].items()}
    return with_parameters(model, {"_effect_prior": InformedPrior(**values)})


def _informed_marginals(regions: Regions, t: Array, design: Design, prior: InformedPrior, order: int) -> Marginals:
    """Return `jzs_marginals` for these regions of δ, relative to δ = 0."""
    owners, pieces = zip(*((at, piece) for at, region in enumerate(regions) for piece in region), strict=True)
    found = lax.map(functools.partial(_log_between, t, design, prior, order), np.clip(pieces, -_FAR, _FAR))
    (joint, error), (mass, own) = (log_total(owners, part, len(regions)) for part in found)
    error += rounding(joint, design.freedom) + lax.stop_gradient(16 * EPSILON * t * t)
    return Marginals(jnp.stack([joint, mass]), jnp.stack([error, own + 8 * EPSILON * (1 + abs(mass))]))


def _log_between(t: Array, design: Design, prior: InformedPrior, order: int, ends: Array) -> tuple[Integral, Integral]:
    """Return the logs of ∫ LR(δ) π(δ) dδ and of ∫ π(δ) dδ between two ends."""
    (size, freedom), shape = design, (design.freedom + 1) / 2
    reach = jnp.where(abs(ends) < _FAR, ends**2, 0).max() + prior.mean**2
    shift, unit = prior.mean * jnp.sqrt(size), t * jnp.sqrt(2 * shape / (freedom + t * t))

    def joint(g: Array) -> Integral:
        growth = (size * g)[:, None]
        precision = (1 + growth) / g[:, None]

        def given_sd(y: Array) -> tuple[Array, float]:
            # Here x is the observed effect in standard errors, at the σ that y stands for.
            x = unit * exp(y / 2)
            mean = (prior.mean + growth * x * lax.rsqrt(size)) / (1 + growth)
            ratio = 0.5 * (x * x - (x - shift) ** 2 / (1 + growth) - log1p(growth))
            between = log_normal_between(*((end - mean) * jnp.sqrt(precision) for end in ends))
            return log_gamma_kernel(shape, y) + ratio + between, 0.0

        least = -(DEPTH + 4) / shape - 8 - log1p(reach * precision[:, 0] * (1 + t * t) / shape)
        most = log1p(t * t / freedom) + log1p(reach * size / shape) + 5
        return integrate_peak(given_sd, least, most + 0 * least, 3 * order // 2)

    def mass(g: Array) -> Integral:
        return Integral(log_normal_between(*((end - prior.mean) * lax.rsqrt(g) for end in ends)), 0 * g)

    def over_g(given: Any) -> Integral:
        if prior.df is None:
            return Integral(*(part[0] for part in given(jnp.reshape(prior.scale**2, 1))))
        half, centre = prior.df / 2, 2 * jnp.log(prior.scale)

        def log_f(w: Array) -> tuple[Array, Array]:
            v, log_slope = sinh_map(w)
            value, error = given(exp(centre + 4 * v))
            return log_gamma_kernel(half, -4 * v) + value + log_slope + math.log(4), error

        depth = (DEPTH + 4) / half
        above = jnp.log1p((reach + (1 + 2 * t * t) / size) / prior.scale**2) + jnp.minimum(depth, 300)
        low, high = -log1p(depth + jnp.sqrt(2 * depth)) - 1, above + jnp.sqrt(2 * depth) + 1
        return integrate_peak(log_f, jnp.arcsinh(low / 4), jnp.arcsinh(high / 4), order)

    return over_g(joint), over_g(mass)


def effect_densities(model: OneEffect, statistics: Moments, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a grid of δ with its prior and posterior densities, under the hypotheses that leave it a range."""
    from scipy import special, stats

    null, regions = model.effect_regions() or (0.0, ())
    t, (size, freedom) = float(t_statistic(statistics, null)), Design.of(statistics.n)
    mean, _, df = model._effect_prior or (0.0, None, 1.0)
    law = stats.norm(mean, scale) if df is None else stats.t(df, mean, scale)
    observed, error = t / size**0.5, ((1 + t * t / (2 * freedom)) / size) ** 0.5
    parts = law.ppf(np.linspace(0.001, 0.999, 999)), observed + error * np.linspace(-8, 8, 801)
    delta = np.unique(
        [0.0, *parts[0], *parts[1], *np.linspace(mean, observed, 801), *(mean + scale * np.linspace(-9, 9, 361))]
    )
    # The likelihood of δ is an integral over a χ variable, whose integrand has one peak and a width of at most 1.
    pull = (t * delta * (size / (freedom + t * t)) ** 0.5)[:, None]
    chi = np.maximum((pull + np.sqrt(pull**2 + 4 * freedom)) / 2 - 9, 0) + np.linspace(1e-9, 18, 361)
    logs = special.logsumexp(freedom * np.log(chi) - chi**2 / 2 + pull * chi, axis=1) - size * delta**2 / 2
    pieces = {piece for region in regions for piece in region}
    pieces = {(-np.inf, np.inf)} if (-np.inf, np.inf) in pieces else pieces
    inside = np.any([(low <= delta) & (delta <= high) for low, high in pieces], axis=0)
    edges = np.unique(list(pieces))
    covered = [any(low <= start and stop <= high for low, high in pieces) for start, stop in itertools.pairwise(edges)]
    log_prior = np.where(inside, law.logpdf(delta), -np.inf) - np.log(np.diff(law.cdf(edges))[covered].sum())
    posterior = np.exp(logs + log_prior - (logs + log_prior).max())
    return delta, np.exp(log_prior), posterior / np.trapezoid(posterior, delta)
