"""Groups whose observations carry more than a value."""

from dataclasses import dataclass, field
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Censored:
    """One group of right-censored lifetimes. It is a pytree.

    Attributes:
        time: When each unit failed, or was last seen running.
        event: True (or 1) where the failure was seen, and False (or 0) where the unit was still running.

    >>> import jaxbf
    >>> old, new = jaxbf.Censored([2, 5, 9], [1, 1, 0]), jaxbf.Censored([14, 30, 21], [1, 0, 1])
    >>> jaxbf.analyze(jaxbf.ExponentialMeans(), [old, new], methods="fbf").events
    (2, 2)
    """

    time: Any
    event: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counts:
    """One group of counts. It is a pytree.

    Attributes:
        count: The events in each row, or one total.
        exposure: The time, area or number at risk behind each count, or one number for all.

    >>> import jaxbf
    >>> totals = [jaxbf.Counts(41, exposure=28010), jaxbf.Counts(15, exposure=19017)]
    >>> jaxbf.fbf(jaxbf.PoissonRates(), totals).posterior().round(2)
    array([0.35, 0.65])
    """

    count: Any
    exposure: Any = 1.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trials:
    """Successes out of known numbers of trials. It is a pytree.

    Attributes:
        successes: The successes in each row.
        trials: The trials in each row, or one number for all.

    >>> import jaxbf
    >>> deaths = jaxbf.Trials(successes=[2, 5, 11, 17], trials=20)
    >>> jaxbf.fbf(jaxbf.Regression(family="binomial"), ([1, 2, 3, 4], deaths)).posterior().round(2)
    array([0., 1.])
    """

    successes: Any
    trials: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """One group of a regression. It is a pytree. Several groups get a mean each, and share the slopes.

    Attributes:
        X: The predictors, with a row for each observation and no column for the intercept.
        y: The responses. For a regression with a ``family`` they can be `Trials`, `Counts` or `Censored`.

    >>> import jaxbf
    >>> groups = {"old": jaxbf.Rows([1, 2, 3, 4], [2.0, 3.1, 3.9, 5.2]), "new": jaxbf.Rows([2, 3, 5], [4.9, 6.2, 8.0])}
    >>> int(jaxbf.afbf(jaxbf.Regression(constraints="new > old"), groups).posterior().argmax())
    0
    """

    X: Any
    y: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """The studies of a meta-analysis. It is a pytree.

    Attributes:
        estimate: Each study's effect, on a scale on which it is about normal, such as a log odds ratio.
        se: Its standard error, which is the square root of its variance.
        names: The studies' names, for a forest plot.

    >>> import jaxbf
    >>> studies = jaxbf.Effects(estimate=[0.42, 0.18, 0.55, 0.31], se=[0.15, 0.12, 0.25, 0.10])
    >>> int(jaxbf.afbf(jaxbf.MetaAnalysis(), studies).posterior().argmax())
    2
    """

    estimate: Any
    se: Any
    names: Any = field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        if self.names is not None:
            object.__setattr__(self, "names", tuple(map(str, self.names)))
