"""The data of the papers' worked examples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbf._protocol.summaries import GammaSummary, NormalSummary

__all__ = ["Dataset", "albumin", "ball_bearings", "ball_bearings_in_two_groups", "hail", "moon_example"]

_BEARINGS = (
    (17.88, 33.00, 45.60, 51.84, 51.96, 55.56, 67.80, 68.64, 68.64, 93.12, 105.84, 128.04),
    (28.92, 41.52, 42.12, 48.40, 54.12, 68.88, 84.12, 98.64, 105.12, 127.92, 173.40),
)
_MOON = (
    (6.138, 0.744, 1.070, 0.220, 0.750, 0.452, 0.639, 1.152, 3.511, 1.419),
    (0.938, 28.515, 15.867, 9.228, 0.042, 0.589, 243.639, 0.107, 0.089, 1.258, 0.002, 8.607, 0.042, 1.275, 1.348),
)


@dataclass(frozen=True)
class Dataset:
    """A published data set. ``data`` can be passed to any function of jaxbf, and ``source`` is the credit.

    >>> import jaxbf
    >>> jaxbf.datasets.hail().source
    'Crow (1977), as given by Kang & Kang (2006).'
    """

    data: Any
    description: str
    source: str


def albumin() -> Dataset:
    """Return the albumin data, as summary statistics for `NormalCommonMean`.

    >>> import jaxbf
    >>> jaxbf.datasets.albumin().data.n
    (12, 15, 7, 16)
    """
    summary = NormalSummary(
        n=(12, 15, 7, 16),
        mean=(62.3, 60.3, 59.5, 61.5),
        variance=(12.986, 7.840, 33.433, 18.513),
        names=("A", "B", "C", "D"),
    )
    return Dataset(
        summary,
        "Percentage of albumin in plasma protein, from four experiments.",
        "Snedecor (1950) and Meier (1953), as given by Kang, Kim & Lee (2012).",
    )


def hail() -> Dataset:
    """Return the hail data, as summary statistics for `GammaMeans`.

    >>> import jaxbf
    >>> jaxbf.datasets.hail().data.names
    ('non-seeded', 'seeded')
    """
    return Dataset(
        GammaSummary(n=(16, 17), mean=(13.366, 13.249), sum_log=(13.803, 20.637), names=("non-seeded", "seeded")),
        "Hail on the non-seeded and seeded days of a cloud-seeding experiment.",
        "Crow (1977), as given by Kang & Kang (2006).",
    )


def ball_bearings() -> Dataset:
    """Return the ball bearing lifetimes, as one sample for `GenExpShape`.

    >>> import jaxbf
    >>> len(jaxbf.datasets.ball_bearings().data)
    23
    """
    return Dataset(
        np.sort(np.concatenate(_BEARINGS)),
        "Millions of revolutions before failure of 23 ball bearings.",
        "Lawless (1982), as given by Lee, Kim & Kang (2017).",
    )


def ball_bearings_in_two_groups() -> Dataset:
    """Return the ball bearing lifetimes, as two groups for `LognormalVariances`.

    >>> import jaxbf
    >>> list(map(len, jaxbf.datasets.ball_bearings_in_two_groups().data.values()))
    [12, 11]
    """
    return Dataset(
        {"1": np.array(_BEARINGS[0]), "2": np.array(_BEARINGS[1])},
        "The 23 ball bearings in two groups. The paper lists 22 values; its figures need the second 68.64 in group 1.",
        "Lawless (1982), as split by Moon (2005), example 1.",
    )


def moon_example() -> Dataset:
    """Return Moon's second example, as two groups for `LognormalVariances`.

    >>> import jaxbf
    >>> list(map(len, jaxbf.datasets.moon_example().data.values()))
    [10, 15]
    """
    return Dataset(
        {"1": np.array(_MOON[0]), "2": np.array(_MOON[1])},
        "Two lognormal samples with unequal variances.",
        "Moon (2005), example 2.",
    )
