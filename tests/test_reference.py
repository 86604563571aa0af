"""The SciPy path: against stored values, closed forms and mpmath, and its check of the JAX path."""

import dataclasses
import json
import math
from itertools import combinations, product
from pathlib import Path

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.special import betaln

import jaxbf
from jaxbf import reference
from jaxbf._errors import InputError, MethodUnavailableError, Status
from jaxbf._factors import methods as jax_path
from jaxbf.reference import _integrate, _shapes, _training

CASES = json.loads((Path(__file__).parent / "data" / "reference_values.json").read_text())
# How well the stored values are known.
STORED_ERROR = 2e-11
NORMAL, GAMMA = jaxbf.NormalCommonMean(1.5), jaxbf.GammaMeans()
LOGNORMAL, GENEXP = jaxbf.LognormalVariances(), jaxbf.GenExpShape()
MODELS = {"normal": NORMAL, "gamma": GAMMA, "lognormal": LOGNORMAL, "genexp": GENEXP}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def draw(model, sizes=(5, 6)):
    rng = np.random.default_rng(0)
    return [rng.gamma(2, size=size) for size in sizes[: 1 if model is GENEXP else None]]


def assert_close(result, expected, j=1, i=0):
    assert abs(result.log_bf[j, i] - float(expected)) <= result.error[j, i] < 1e-8 * max(1, abs(expected))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_stored_values(case):
    model = jaxbf.NormalCommonMean(case["mu0"]) if "mu0" in case else MODELS[case["family"]]
    for method, expected in case["log_bf"].items():
        options = {"b": case["b"]} if method == "fbf" else {}
        result = getattr(reference, method)(model, case["groups"], **options)
        below = np.tril_indices(len(result.log_bf), -1)
        assert (abs(result.log_bf[below] - expected) <= result.error[below] + STORED_ERROR).all()
        assert result.error.max() < 1e-9
        assert (result.log_bf == -result.log_bf.T).all()
        assert (result.status, result.method, result.subsampled) == (0, method, False)


@pytest.mark.parametrize(("n", "count"), [(3, 1.0001), (10, 2), (1000, 31.6), (10**6, 2)])
def test_one_normal_group_gives_beta_functions(n, count):
    def log_ratio(size):
        return mp.log(mp.beta(0.5, (size - 1) / 2)) + size / 2 * mp.log1p(mp.mpf(n) / (n - 1) / 4096)

    b = count / n
    result = reference.fbf(NORMAL, jaxbf.NormalSummary(n=n, mean=1.5 + 1 / 64, variance=1.0), b)
    with mp.workdps(30):
        assert_close(result, log_ratio(mp.mpf(n)) - log_ratio(mp.mpf(b) * n))


def test_equal_means_share_a_cell():
    def log_ratio(size):
        return betaln(0.5, (size - 1) / 2) + size / 2 * np.log1p(1 / 0.9)

    summary = jaxbf.NormalSummary(n=[10] * 3, mean=[0.5] * 3, variance=[1.0] * 3)
    assert_close(reference.fbf(NORMAL, summary), log_ratio(30) - log_ratio(6))


def test_two_narrow_peaks_of_equal_height():
    def log_ratio(a):
        def log_f(mu):
            return -a * mp.log((1 + (mu - 3) ** 2) * (1 + (mu + 3) ** 2))

        peak = mp.sqrt(8)
        points = [0, peak - 0.1, peak - 0.02, peak, peak + 0.02, peak + 0.1, 10, mp.inf]
        return mp.log(2 * mp.quad(lambda mu: mp.exp(log_f(mu) - log_f(peak)), points)) + log_f(peak) - log_f(1.5)

    groups = [np.tile([-4.0, -2.0], 10_000), np.tile([2.0, 4.0], 10_000)]
    with mp.workdps(25):
        assert_close(reference.fbf(NORMAL, groups), log_ratio(10_000) - log_ratio(1))


def test_normal_training_samples_give_the_closed_form():
    groups = [np.array([1.0, 1.0, 1 + 1e-9, 2.5, 2.5, -3]), np.array([1e4, 2e4, 2e4, 1.2])]
    log_ratios = []
    for (x1, x2), (y1, y2) in product(*(combinations(group, 2) for group in groups)):
        g, h = abs(x1 - x2) / 2, abs(y1 - y2) / 2
        if g and h:
            c, d = (x1 - 1.5 + (x2 - 1.5)) / 2, (y1 - 1.5 + (y2 - 1.5)) / 2
            integral = np.pi * (g + h) / (g * h * ((c - d) ** 2 + (g + h) ** 2))
            log_ratios.append(-np.log(integral * (g * g + c * c) * (h * h + d * d)))
    geometric, ratios = reference.gibf(NORMAL, groups), np.exp(log_ratios)
    full = geometric.log_bf[1, 0] - np.mean(log_ratios)
    assert_close(reference.aibf(NORMAL, groups), full + np.log(ratios.mean()))
    assert_close(reference.eibf(NORMAL, groups), full + np.log(ratios.mean()))
    assert_close(reference.mibf(NORMAL, groups), full + np.log(np.median(ratios)))
    assert (geometric.training_used, geometric.training_left_out, geometric.training_total) == (65, 25, 90)


def test_gamma_with_a_huge_shape_tends_to_the_normal_limit():
    groups = [1e12 + np.array([0.4, 0.3, 0.5, 0.3]), 1e12 + np.array([0.6, 0.5, 0.8])]
    offsets = [group - 1e12 for group in groups]
    pooled, within = 7 * np.concatenate(offsets).var(), sum(len(x) * x.var() for x in offsets)

    def log_ratio(size):
        gammas = math.lgamma((size - 2) / 2) - math.lgamma((size - 1) / 2)
        return gammas + (size - 1) / 2 * np.log(pooled) - (size - 2) / 2 * np.log(within)

    # Skewness, which the limit ignores, is of the order of 1e-13.
    assert reference.fbf(GAMMA, groups).log_bf[1, 0] == pytest.approx(log_ratio(7) - log_ratio(4), abs=1e-11)


def test_gamma_with_a_tiny_shape_matches_mpmath():
    groups = [[1e-120, 3e-15, 0.2], [1e-60, 2e-33, 5e-4]]

    def log_m(blocks, b):
        log_product = sum(mp.log(x) for block in blocks for x in block)

        def f(v):
            nu = mp.exp(v)
            terms = [mp.loggamma(b * len(x) * nu) - b * len(x) * nu * mp.log(b * mp.fsum(x)) for x in blocks]
            log_likelihood = sum(terms) - 6 * b * mp.loggamma(nu) + b * nu * log_product
            return mp.exp(log_likelihood + 25) * mp.sqrt(nu**2 * mp.psi(1, nu) - nu)

        return mp.log(mp.quad(f, [-30, -15, -8, -5, -3, -1, 0], method="gauss-legendre"))

    pooled = [groups[0] + groups[1]]
    with mp.workdps(20):
        expected = log_m(groups, 1) - log_m(pooled, 1) - log_m(groups, 0.75) + log_m(pooled, 0.75)
    assert_close(reference.fbf(GAMMA, groups, 0.75), expected)


@pytest.mark.parametrize("a", [1.001, 2.0, 7.3, 150.0, 1e5])
def test_incomplete_gamma_functions_in_both_tails(a):
    z = np.array([1e-200, a / 11, a / 2, a, 3 * a + 2000, *(a + np.sqrt(a) * np.array([-5, -3.9, 3.9, 15]))])
    z = z[z > 0]
    with np.errstate(all="ignore"):
        lower, upper = _integrate.log_lower_gamma(a, np.log(z)), _integrate.log_upper_gamma(a, np.log(z))
    with mp.workdps(30):
        for x, found_lower, found_upper in zip(z, lower, upper, strict=True):
            smaller = mp.gammainc(a, 0, x) if x < a else mp.gammainc(a, x)
            logs = [float(mp.log(smaller)), float(mp.log(mp.gamma(a) - smaller))]
            assert [found_lower, found_upper] == pytest.approx(logs if x < a else logs[::-1], 1e-14, 1e-14)


@pytest.mark.parametrize(("shape", "offset"), [(0.05, 0), (1, 0), (3, 1e9)])
def test_condensed_data_give_the_same_sums(shape, offset, monkeypatch):
    values = offset + np.random.default_rng(1).gamma(shape, size=6000)
    condensed = reference.fbf(GENEXP, values)
    monkeypatch.setattr(_shapes, "_CONDENSE_ABOVE", np.inf)
    assert (abs(reference.fbf(GENEXP, values).log_bf - condensed.log_bf) <= condensed.error).all()


@every_model
@pytest.mark.parametrize("unit", [2.0**-900, 2.0**900])
def test_units_do_not_matter(model, unit):
    scaled = jaxbf.NormalCommonMean(1.5 * unit) if model is NORMAL else model
    for method in (reference.fbf, reference.mibf):
        expected = method(model, draw(model)).log_bf[1, 0]
        assert_close(method(scaled, [unit * group for group in draw(model)]), expected)


@every_model
def test_fbf_is_smooth_in_b_and_vanishes_at_one(model):
    steps = np.linspace(-1, 1, 9)
    values = [reference.fbf(model, draw(model), 0.4 + step / 1000).log_bf[-1, 0] for step in steps]
    assert abs(np.polyval(np.polyfit(steps, values, 5), steps) - values).max() < 1e-12
    assert not reference.fbf(model, draw(model), 1).log_bf.any()


def test_summaries_stand_in_for_data():
    groups = draw(NORMAL)
    n, means, logs = [5, 6], [x.mean() for x in groups], [np.log(x) for x in groups]
    for model, summary in [
        (NORMAL, jaxbf.NormalSummary(n, means, [x.var(ddof=1) for x in groups])),
        (GAMMA, jaxbf.GammaSummary(n, means, [x.sum() for x in logs])),
        (LOGNORMAL, jaxbf.LognormalSummary(n, [x.mean() for x in logs], [x.var(ddof=1) for x in logs])),
    ]:
        assert_close(reference.fbf(model, summary), reference.fbf(model, groups).log_bf[1, 0])


@every_model
@pytest.mark.parametrize("listed", [0, 1000], ids=["drawn", "listed"])
def test_a_subset_is_within_its_error(model, listed, monkeypatch):
    monkeypatch.setattr(_training, "_MAX_LISTED_PARTS", listed)
    groups = [np.ceil(2 * group) for group in draw(model, (14, 10))]
    # The seeds differ so that the two ways of drawing do not share a cached table.
    options = {"max_training_samples": 10, "subset_size": 3000, "seed": listed}
    methods = (reference.eibf, reference.mibf, reference.gibf)
    exact = [method(model, groups) for method in methods]
    for method, expected in zip(methods, exact, strict=True):
        subset = method(model, groups, **options)
        assert subset.subsampled
        assert (abs(subset.log_bf - expected.log_bf) <= subset.error).all()
        assert subset.error.max() < 0.5
        assert abs(subset.training_left_out - expected.training_left_out) < 0.03 * expected.training_total


def test_a_subset_follows_its_seed_and_survives_ties_in_many_groups():
    groups = [np.array([1.0, 1, 1, 1, 1, 1, 2, 3]) + group / 50 for group in range(30)]
    first, other, again = (reference.gibf(NORMAL, groups, subset_size=200, seed=seed) for seed in (0, 1, 0))
    assert first.log_bf[1, 0] == again.log_bf[1, 0] != other.log_bf[1, 0]
    assert first.training_used == 200
    assert first.training_total == pytest.approx(28.0**30)
    assert 1 - first.training_left_out / first.training_total == pytest.approx((13 / 28) ** 30, rel=1e-4)
    assert reference.aibf(NORMAL, groups, subset_size=50).status == Status.UNRELIABLE_SUBSET


def test_gamma_leaves_out_only_samples_tied_in_every_group():
    result = reference.aibf(GAMMA, [[1, 1, 2, np.nan], [3, 3, 3]], nan_policy="omit")
    assert (result.training_used, result.training_left_out, result.omitted) == (6, 3, 1)


@pytest.mark.parametrize("limit", [1, 1000])
def test_no_usable_training_sample(limit, monkeypatch):
    monkeypatch.setattr(jaxbf.NormalCommonMean, "diverges_if_constant", "never")
    with pytest.raises(InputError, match=r"ties.*FBF"):
        reference.mibf(jaxbf.NormalCommonMean(0.0), [[1, 2, 3], [4, 4]], max_training_samples=limit)


def test_refusals_name_the_cause():
    class Unknown(jaxbf.GammaMeans):
        pass

    with pytest.raises(MethodUnavailableError, match="Unknown has no SciPy reference"):
        reference.fbf(Unknown(), draw(GAMMA))
    with pytest.raises(MethodUnavailableError, match="nested"):
        reference.aibf(GENEXP, draw(GENEXP))
    with pytest.raises(InputError, match="outside the range"):
        reference.fbf(GAMMA, draw(GAMMA), 2 / 11)
    with pytest.raises(InputError, match="subset_size"):
        reference.check(GAMMA, draw(GAMMA), subset_size=0)
    with pytest.raises(InputError, match="concrete"):
        jax.grad(lambda b: reference.fbf(GAMMA, draw(GAMMA), b).log_bf[1, 0])(0.5)
    with pytest.raises(InputError, match="orders of magnitude"):
        reference.fbf(NORMAL, [[1e-300, 2e-300], [1e300, 2e300]])


def test_check_agrees_with_the_jax_path():
    agreement = reference.check(NORMAL, draw(NORMAL))
    assert agreement.agrees
    assert [row.method for row in agreement.rows] == ["fbf", "aibf", "mibf", "gibf", "eibf"]
    assert max(row.allowed for row in agreement.rows) < 1e-6


@pytest.fixture
def faulty_mibf(monkeypatch):
    """Puts the reference in the place of the JAX path, and returns a function that spoils its MIBF."""
    for method in ("fbf", "aibf", "mibf", "gibf", "eibf"):
        monkeypatch.setitem(vars(jaxbf), method, getattr(reference, method))

    def spoil(field, change):
        def mibf(*arguments):
            result = reference.mibf(*arguments)
            return dataclasses.replace(result, **{field: getattr(result, field) + change})

        monkeypatch.setattr(jax_path, "mibf", mibf)

    return spoil


@pytest.mark.parametrize("fault", [("log_bf", 1e-6), ("log_bf", np.nan), ("error", np.inf), ("training_used", 1)])
def test_check_can_fail(faulty_mibf, fault):
    faulty_mibf(*fault)
    agreement = reference.check(NORMAL, draw(NORMAL))
    assert not agreement.agrees
    assert [row.method for row in agreement.rows if not row.agrees] == ["mibf"]
    assert "DISAGREE" in str(agreement)


def test_check_on_a_subset_says_so_and_can_still_fail(faulty_mibf):
    options = {"max_training_samples": 10, "subset_size": 2000}
    agreement = reference.check(NORMAL, draw(NORMAL), **options)
    assert agreement.agrees
    assert "SciPy used a random subset of 2,000 of the 150 training samples" in str(agreement)
    faulty_mibf("log_bf", 0.5)
    assert not reference.check(NORMAL, draw(NORMAL), **options).agrees
