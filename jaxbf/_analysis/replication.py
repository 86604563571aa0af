"""The evidence that a replication adds to an original study."""

from typing import Any

import numpy as np

from jaxbf._engine.settings import in_float64
from jaxbf._errors import InputError
from jaxbf._factors.methods import jzs
from jaxbf._families.effect_priors import OneEffect
from jaxbf._inputs.checked import Checked
from jaxbf._inputs.checks import check_user_data
from jaxbf._inputs.published import FromT
from jaxbf._protocol.model import Model
from jaxbf._protocol.summaries import NormalSummary
from jaxbf._result import BayesFactors


@in_float64
def replication(
    model: Model,
    original: Any,
    repeat: Any,
    *,
    scale: Any = None,
    effect_prior: Any = None,
    nan_policy: str = "raise",
    **reading: Any,
) -> BayesFactors:
    """Return a replication's Bayes factors, under the posterior that the original study leaves to each hypothesis.

    They are the JZS factors of both studies together, over those of the original. So the two must measure on one
    scale. If they do not, give each as a `TStatistic`: they are then pooled with the same grand mean and variance.

    Args:
        model: A `NormalMean`, or an `Anova` of one or two groups.
        original, repeat: The data of the two studies, each in any form that `analyze` takes.
        scale, effect_prior: The prior before the original study, as in `jzs`.
        nan_policy, **reading: As in `analyze`, for both studies.

    >>> import jaxbf
    >>> first, second = jaxbf.TStatistic(2.8, n=(20, 20)), jaxbf.TStatistic(0.4, n=(80, 80))
    >>> print(f"{jaxbf.replication(jaxbf.Anova(), first, second).log_bf[1, 0]:.2f}")
    -2.46

    References:
        Ly, Etz, Marsman and Wagenmakers (2019).
    """
    first, second = (check_user_data(model, data, nan_policy, **reading) for data in (original, repeat))
    if not isinstance(first.model, OneEffect) or len(first.names) > 2:
        raise InputError("A replication's factor is for NormalMean, and for Anova with one or two groups.")
    if isinstance(first.data, FromT) != isinstance(second.data, FromT):
        raise InputError("A t statistic does not say in what unit the other study is; give both as a TStatistic.")
    if set(first.names) != set(second.names):
        raise InputError(
            f"The original has the groups {', '.join(first.names)}, and the replication {', '.join(second.names)}. "
            "Give them the same labels."
        )
    order = list(map(second.names.index, first.names))
    n, means, squares = np.stack([_moments(first), _moments(second)[:, order]], axis=1)
    mean = means[0] + n[1] * (means[1] - means[0]) / n.sum(axis=0)
    pooled = (squares + n * (means - mean) ** 2).sum(axis=0) / (n.sum(axis=0) - 1)
    alone = NormalSummary(n[0], means[0], squares[0] / np.maximum(n[0] - 1, 1), first.names)
    before, after = (
        jzs(first.model, data, scale, effect_prior=effect_prior)
        for data in (alone, NormalSummary(n.sum(axis=0), mean, pooled, first.names))
    )
    figures = after.log_bf - before.log_bf, after.error + before.error, after.status | before.status
    return BayesFactors(*figures, omitted=first.omitted + second.omitted, method="jzs", scale=after.scale)


def _moments(checked: Checked) -> np.ndarray:
    """Return the rows of the groups' sizes, means and sums of squares."""
    if not checked.is_summary:
        return np.transpose([(len(x), x.mean(), len(x) * x.var()) for x in checked.data])
    n, means, variances = checked.data.n, checked.data.mean, checked.data.variance
    is_centred = isinstance(checked.data, FromT) and len(n) == 2
    return np.array([n, means - is_centred * (n @ means) / n.sum(), (n - 1) * variances])
