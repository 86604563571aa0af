"""The JZS factors of linear models, with one g for all the effects or with a g for each term."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, optimize, special, stats

from jaxbf.reference._integrate import (
    FINEST_TOLERANCE,
    ROUNDING,
    Estimate,
    exp_remainder,
    integrate_by_valleys,
    integrate_peak,
    log_gamma_peak,
    stack,
    summed,
)
from jaxbf.reference._protocol import Reference

# JZS factors from the eigenvalues of a linear model's effects, by adaptive quadrature over u = log g.


def log_mixture(values: Any, squares: Any, freedom: float, scale: float) -> Estimate:
    """Return log B for effects that are N(0, g) against none.

    ``values`` are the eigenvalues of their information, and ``squares`` the sums of squares along those directions,
    over the residual one. ``freedom`` is that of the model without the effects.
    """

    def log_f(u: np.ndarray, _: Any) -> np.ndarray:
        growth = np.exp(u)[..., None] * values
        gain, left = (squares * growth / (1 + growth)).sum(axis=-1), (squares / (1 + growth)).sum(axis=-1)
        log_ratio = (freedom * np.log1p(gain / (1 + left)) - np.log1p(growth).sum(axis=-1)) / 2
        log_prior = np.log(scale / np.sqrt(2 * np.pi)) - (u + scale**2 * np.exp(-u)) / 2
        return log_prior + log_ratio

    size = freedom * np.log1p(np.sum(squares))
    ends = np.log([scale**2 / 200]), np.log([scale**2 + (1 + freedom * np.sum(squares)) / np.min(values)]) + 55
    value, error = integrate_peak(log_f, *ends, FINEST_TOLERANCE, 8 + size)
    return Estimate(value[0], error[0] + 16 * ROUNDING * (size + np.sqrt(freedom * size)))


# The JZS factor of one effect δ, by adaptive quadrature over δ under any prior.


def one_effect(
    regions: Sequence[Sequence[tuple[float, float]]], root: float, size: float, freedom: float, scale: float, prior: Any
) -> Estimate:
    """Return the log marginals of regions of one effect, each a list of intervals; no interval means that it is 0.

    ``root`` is the signed root of the effect's sum of squares over the residual one, and ``size`` its information.
    """
    law = stats.cauchy(0, scale)
    if prior is not None:
        law = stats.norm(prior.mean, scale) if prior.df is None else stats.t(prior.df, prior.mean, scale)

    def log_mass(low: float, high: float) -> float:
        far, close = law.logsf([high, low]) if low > law.median() else law.logcdf([low, high])
        return close + np.log(-np.expm1(far - close))

    def region(pieces: Sequence[tuple[float, float]]) -> Estimate:
        if not pieces:
            return Estimate(0.0, 0.0)
        value, error = summed(*(_over_effect(*ends, root, size, freedom, law) for ends in pieces))
        return Estimate(value - special.logsumexp([log_mass(*ends) for ends in pieces]), error + 1e-11)

    return stack(*map(region, regions))


def _over_effect(low: float, high: float, root: float, size: float, freedom: float, law: Any) -> Estimate:
    """Return the log integral over δ of the prior times the noncentral t density over the central one."""
    observed, width = root * np.sqrt(freedom / size), np.sqrt((1 + root**2) / size)

    def log_f(delta: np.ndarray) -> np.ndarray:
        pull = (delta * root * np.sqrt(size * freedom / (1 + root**2))).ravel()
        peak = 2 * np.arcsinh(pull / (2 * freedom))

        # The inner variable is the log of χ² / freedom, less its peak. The large terms then cancel in closed form.
        def log_inner(y: np.ndarray, at: np.ndarray) -> np.ndarray:
            return freedom * (np.expm1(peak[at]) * exp_remainder(y / 2) - np.exp(peak[at]) * exp_remainder(y) / 2)

        inner = integrate_peak(log_inner, -100 / freedom - 8, np.full_like(peak, 8), 1e-12, 8)
        of_chi = inner.value + freedom / 2 * (peak - np.expm1(-peak)) + log_gamma_peak(np.array(freedom / 2))
        return of_chi.reshape(delta.shape) - (delta / width) ** 2 / 2 + law.logpdf(delta)

    # The grid follows the prior, the likelihood and the way between them.
    cuts = np.r_[observed + width * np.arange(-40, 41), law.ppf(special.expit(np.arange(-24, 25) / 2))]
    places = np.clip([observed, 2 * law.median()], low, high)
    ends = max(places.min() - 40 * width, low), min(places.max() + 40 * width, high)
    grid = np.unique(np.clip(np.r_[cuts, np.linspace(law.median(), observed, 100), ends], *ends))
    # The variable is standardised by the prior, whose peak may be far narrower than its tails are long.
    centre, unit = law.median(), law.ppf(0.75) - law.median()
    term_size = 8 + 4 * np.square(places / width).max()
    return integrate_by_valleys(
        lambda x: log_f(centre + unit * x) + np.log(unit), (grid - centre) / unit, 1e-11, term_size
    )


# JZS factors with a g for each term, from each subject's covariance matrix and by sampling about the mode.

_SCRAMBLES, _POINTS, _STANDARD_ERRORS = 8, 2048, 5


def log_term_factor(
    blocks: Sequence[np.ndarray],
    scales: Sequence[float],
    y: np.ndarray,
    random: np.ndarray,
    who: np.ndarray,
    wide: float,
) -> Estimate:
    """Return log B against the intercept alone, for blocks of fixed columns that each have a g with its scale.

    ``random`` has, for each random term, the covariance at g = 1 of any two rows that belong to one subject. ``who``
    names each row's subject, and ``wide`` is the scale of those terms.
    """
    if not (len(blocks) or len(random)):
        return Estimate(0.0, 0.0)
    columns, owner = np.column_stack([np.ones(len(y)), *blocks, (y - y.mean()) / y.std()]), len(blocks)
    owners = np.repeat(np.arange(owner), [block.shape[1] for block in blocks]).astype(int)
    prior = stats.invgamma(0.5, scale=np.square([*scales, *[wide] * len(random)]) / 2)
    # Subjects with the same covariance matrices share their inverse.
    alike: dict[bytes, tuple[np.ndarray, list[np.ndarray]]] = {}
    for rows in (np.flatnonzero(who == one) for one in np.unique(who)) if len(random) else ():
        matrices = np.einsum("rik,rjk->rij", random[:, rows], random[:, rows])
        alike.setdefault(matrices.round(12).tobytes(), (matrices, []))[1].append(columns[rows])

    def log_f(u: np.ndarray) -> np.ndarray:
        g = np.exp(u := np.clip(u, -30, 30))
        gram, log_volume = np.tile((not len(random)) * columns.T @ columns, (len(u), 1, 1)), np.zeros(len(u))
        for matrices, members in alike.values():
            covariance = np.eye(matrices.shape[1]) + np.tensordot(g[:, owner:], matrices, 1)
            gram += np.tensordot(np.linalg.inv(covariance), np.einsum("sai,sbj->abij", members, members), 2)
            log_volume += len(members) * np.linalg.slogdet(covariance)[1]
        inner = np.arange(1, len(owners) + 1)
        gram[:, inner, inner] += 1 / g[:, owners]
        log_fixed = np.linalg.slogdet(gram[:, :-1, :-1])[1]
        log_share = np.linalg.slogdet(gram)[1] - log_fixed - np.log(len(y))
        log_volume += log_fixed + u[:, owners].sum(axis=1) - np.log(len(y))
        return (prior.logpdf(g) + u).sum(axis=1) - (log_volume + (len(y) - 1) * log_share) / 2

    size = owner + len(random)
    starts = (np.full(size, at) for at in (0.0, 8.0))
    mode = min((optimize.minimize(lambda u: -log_f(u[None])[0], at) for at in starts), key=lambda found: found.fun).x
    steps = 0.01 * np.eye(size)
    corners = [
        log_f((mode + a * steps[:, None] + b * steps).reshape(-1, size)) * a * b for a in (1, -1) for b in (1, -1)
    ]
    root = linalg.cholesky(linalg.inv(-np.sum(corners, axis=0).reshape(size, size) / 4e-4), lower=True)
    law, logs = stats.t(5, 0.1, 1.1), []
    for seed in range(_SCRAMBLES):
        z = law.ppf(stats.qmc.Sobol(size, seed=seed).random(_POINTS << (size > 4) * 2).clip(1e-12, 1 - 1e-12))
        logs.append(special.logsumexp(log_f(mode + z @ root.T) - law.logpdf(z).sum(axis=1)) - np.log(len(z)))
    value = special.logsumexp(logs) - np.log(_SCRAMBLES) + np.log(np.diag(root)).sum()
    return Estimate(value, _STANDARD_ERRORS * np.std(logs, ddof=1) / np.sqrt(_SCRAMBLES) + 1e-9)


def log_models(
    coding: Any, x: np.ndarray, y: np.ndarray, cell: np.ndarray, who: np.ndarray, included: np.ndarray, *scales: float
) -> Estimate:
    """Return `log_term_factor` for each row of flags, given the design's columns and each row's cell and subject."""
    scale, wide = scales
    random = np.array(
        [np.sqrt(size) * own[cell] for size, own in zip(coding.random, coding.projectors, strict=True) if size]
    )

    def of_model(terms: np.ndarray) -> Estimate:
        chosen = terms[coding.term]
        blocks = [x[:, coding.term == at] for at in np.unique(coding.term[chosen & ~coding.is_covariate])]
        own = [scale] * len(blocks)
        if (covariates := x[:, chosen & coding.is_covariate]).size:
            blocks.append(np.linalg.qr(covariates - covariates.mean(axis=0))[0] * np.sqrt(len(y)))
            own.append(scale / np.sqrt(2))
        return log_term_factor(blocks, own, y, random, who, wide)

    return stack(*map(of_model, included))


class FactorialAnovaReference(Reference):
    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        model, design = self.model, self.model._design
        rows, places = [], list[tuple[int, int]]()
        for columns, group in zip(design.columns, data, strict=True):
            for means, counts, scatter, _ in zip(*design.records_of(group), strict=True):
                # Any values will do that have the subject's cell means and its cross products within the cells.
                cell = np.repeat(np.arange(len(counts)), counts.astype(int))
                free = linalg.null_space(np.eye(len(counts))[cell].T)[:, : len(scatter)]
                squares, axes = (part[..., ::-1][..., : free.shape[1]] for part in np.linalg.eigh(scatter))
                rows.append(np.hstack([columns[cell], means[cell] + free * np.sqrt(np.maximum(squares, 0)) @ axes.T]))
                places += [(own, len(rows)) for own in cell.tolist()]
        whole, scales = np.vstack(rows), (scale, float(model.random_scale))
        inputs: Any = design.coding, whole[:, :-1], whole[:, -1], *np.transpose(places)
        if (term := model._tested) is None:
            return log_models(*inputs, design.included, *scales)
        sides = (log_models(*inputs, design.included[own], *scales) for own in model.term_sides()[::-1, term])
        return stack(*(Estimate(special.logsumexp(value), error @ special.softmax(value)) for value, error in sides))
