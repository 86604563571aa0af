"""The SciPy path on censored lifetimes, counts and inverse Gaussian data."""

import itertools
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import jaxbf
from jaxbf import Censored, Counts, reference
from jaxbf._protocol.sample import Gaps
from jaxbf.reference._integrate import log_gamma_survival
from jaxbf.reference._methods import reference_for
from jaxbf.reference._shapes import whole_data_marginals
from jaxbf.reference._training import SequentialParts

CASES = {case["name"]: case for case in json.loads((Path(__file__).parent / "data/lifetime_values.json").read_text())}
OLD = Censored([2.0, 5.0, 3.0, 9.0, 9.0, 1.0], [1, 1, 1, 0, 0, 0])
NEW = Censored([14.0, 30.0, 30.0, 21.0, 6.0], [1, 0, 0, 1, 1])


def inputs(case):
    kind, marks = (Censored, case["events"]) if case.get("events") else (Counts, case.get("exposures"))
    return getattr(jaxbf, case["model"])(), list(map(kind, case["groups"], marks)) if marks else case["groups"]


def lower(matrix):
    return matrix[np.tril_indices(len(matrix), -1)]


@pytest.mark.parametrize("name", CASES)
def test_stored_values(name):
    for method, expected in CASES[name]["log_bf"].items():
        result = getattr(reference, method)(*inputs(CASES[name]), *["minimal"] * (method == "fbf"))
        assert not result.subsampled
        assert not result.status & jaxbf.Status.INACCURATE
        assert (abs(lower(result.log_bf) - expected) <= np.minimum(lower(result.error) + 1e-11, 1e-8)).all(), method


@pytest.mark.parametrize(
    ("name", "size", "largest_error"),
    [
        ("ExponentialMeans/98-percent-censored", 100_000, 0.02),
        ("WeibullShape/all-events-tied", 3000, 0.3),
        ("PoissonRates/rows", 20_000, 0.3),
        ("InverseGaussianMeans/two", 1000, 0.3),
        pytest.param("LifetimeFamily/early-withdrawals", 200, 0.5, marks=pytest.mark.extended),
    ],
)
def test_drawn_samples_hold_their_error(name, size, largest_error):
    for method in CASES[name]["log_bf"].keys() - {"fbf"}:
        result = getattr(reference, method)(*inputs(CASES[name]), max_training_samples=1, subset_size=size)
        assert result.subsampled
        assert (abs(lower(result.log_bf) - CASES[name]["log_bf"][method]) <= lower(result.error)).all(), method
        assert method == "mibf" or result.error.max() < largest_error


def source(times, events, size):
    return SequentialParts(np.array(times), np.array(events, dtype=bool), size, Gaps(2.0**-52, 1e-11, 0.0, True))


@pytest.mark.parametrize("size", [1, 2])
def test_parts_have_the_frequencies_of_all_orders_of_drawing(size):
    times, events = [1.0, 1.0, 4.0, 2.0, 7.0, 7.0], [1, 1, 1, 0, 0, 0]
    expected = Counter()
    for order in itertools.permutations(range(6)):
        last = np.flatnonzero(np.take(events, order))[size - 1]
        expected[tuple(sorted(times[unit] for unit in order[: last + 1]))] += 1 / 720

    def frequencies(parts, weights):
        found = Counter()
        for x, c, q, weight in zip(parts.x.T, parts.c.T, parts.q.T, weights, strict=True):
            found[tuple(sorted([*x, *c.repeat(q.astype(int))]))] += weight
        return found

    parts = source(times, events, size)
    assert parts.count() == len(expected)
    assert frequencies(*parts.listed()) == pytest.approx(expected, abs=1e-13)
    drawn = parts.drawn(20_000, np.random.default_rng(0))
    assert frequencies(drawn, np.full(20_000, 1 / 20_000)) == pytest.approx(expected, abs=0.014)


def test_many_distinct_censored_times_are_drawn_with_the_right_chance():
    parts = source(np.arange(1.0, 105) + 0.5, np.arange(104) < 4, 2).drawn(4000, np.random.default_rng(0))
    # Each is taken if it comes before the second of four events.
    total = (parts.q * parts.c).sum(axis=0)
    assert abs(total.mean() - 2 / 5 * (np.arange(5, 105) + 0.5).sum()) < 4 * total.std() / np.sqrt(4000)


@pytest.mark.parametrize(
    ("model", "groups", "b"),
    [
        (jaxbf.GenExpShape(), [[2e-3, 0.4, 1.1, 900.0]], 0.2501),
        (jaxbf.GenExpShape(), [[5.0, 5.0000001, 5.0000003]], 0.7),
        (jaxbf.LifetimeFamily(), [[2e-3, 0.4, 1.1, 900.0]], 0.2501),
        (jaxbf.LifetimeFamily(), [[5.0, 5.0000001, 5.0000003]], 0.7),
        (jaxbf.GammaMeans(), [[1.2, 0.4, 2.9], [3.1, 7.5, 4.4, 6.0]], np.array([0.2, 0.6])),
    ],
)
def test_nested_integrals_give_the_results_of_complete_data(model, groups, b):
    times, events = list(map(np.array, groups)), [np.ones(len(x), dtype=bool) for x in groups]
    with np.errstate(all="ignore"):
        full, fraction = (whole_data_marginals(reference_for(model), times, events, power).value for power in (1.0, b))
    log_m = full - fraction
    np.testing.assert_allclose(log_m - log_m[0], reference.fbf(model, groups, b).log_bf[:, 0], rtol=1e-11, atol=1e-9)


def test_a_fraction_for_each_censored_group():
    def log_b21(b):
        events, total = 3 * b, b * [29.0, 101.0]
        apart = (special.gammaln(events) - events * np.log(total)).sum()
        return apart - special.gammaln(events.sum()) + events.sum() * np.log(total.sum())

    found = reference.fbf(jaxbf.ExponentialMeans(), [OLD, NEW], [0.2, 0.7])
    assert found.log_bf[1, 0] == pytest.approx(log_b21(np.ones(2)) - log_b21(np.array([0.2, 0.7])), abs=1e-12)


@pytest.mark.parametrize("model", [jaxbf.WeibullScales(), pytest.param(jaxbf.GammaMeans(), marks=pytest.mark.extended)])
def test_a_fraction_of_one_half_undoes_a_doubled_group(model):
    doubled = Censored(np.tile(OLD.time, 2), np.tile(OLD.event, 2))
    first, second = (reference.fbf(model, [doubled, NEW], b).log_bf[1, 0] for b in ([0.5, 1.0], [0.3, 0.8]))
    assert second - first == pytest.approx(reference.fbf(model, [OLD, NEW], [0.6, 0.8]).log_bf[1, 0], abs=1e-9)


@pytest.mark.parametrize("method", ["gibf", "mibf", "eibf"])
def test_ties_up_to_rounding_are_ties(method):
    flags = [1, 1, 1, 0, 0]
    exact, rounded = (
        getattr(reference, method)(jaxbf.WeibullShape(), Censored([0.3, tie, 0.1, tie, 0.8], flags))
        for tie in (0.3, 0.1 + 0.2)
    )
    np.testing.assert_allclose(rounded.log_bf, exact.log_bf, atol=1e-10)
    # The tied pair alone, and with the censored time that it ties with.
    assert exact.training_left_out == rounded.training_left_out == 2


def test_the_weighted_median_at_one_half_is_the_mean_of_two_ratios():
    # By symmetry the censored time is taken in half of the samples.
    groups = [Censored([1.0, 4.0], [1, 0]), Censored([2.0], [1])]
    model = jaxbf.ExponentialMeans()
    assert reference.mibf(model, groups).log_bf[1, 0] == pytest.approx(np.log(49 / 10 * (2 / 9 + 10 / 49) / 2))


@pytest.mark.parametrize("shape", [0.01, 0.5, 30.0, 9e4, 1.1e5, 1e6])
def test_gamma_survival_in_every_branch(shape):
    z = np.append(shape + np.sqrt(shape) * np.array([-4, -1, 0, 2, 12, 19, 25]), [1e-20, 0.5, 400])
    z = z[z > 0]
    found = log_gamma_survival(np.array(shape), np.log(z / shape))
    np.testing.assert_allclose(found, np.log(special.gammaincc(shape, z)), rtol=1e-11, atol=1e-11)
