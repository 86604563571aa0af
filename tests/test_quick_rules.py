"""A study's quick rules: their errors are honest, and what they cannot do is done again."""

import jax
import numpy as np
import pytest

import jaxbf
from jaxbf._families.orderings import quick_reversed
from jaxbf._numerics.rules import ROUGH, SECOND
from jaxbf._studies.running import stages
from jaxbf._studies.truths.random_numbers import joined_key, key_words, subkey, uniforms

NORMAL = [jaxbf.Normal(0, (1, 3)), jaxbf.Normal((0, 3), (1, 0.1)), jaxbf.Normal((0, 30), 1)]
WEIBULL = [jaxbf.Weibull(0.1), jaxbf.Weibull(1.2), jaxbf.Weibull(30)]
INVERSE_GAUSSIAN = [jaxbf.InverseGaussian((1, 1.5), shape) for shape in (0.05, 20, 1e4)]
GAMMA = [jaxbf.Gamma(shape, (1, 1.5)) for shape in (0.2, 2, 50)]
PAIRS, CENSORED = [(3, 3), (4, 20), (19, 17)], {"censoring": jaxbf.CensorAfter(0.8)}
# Each has the model, its truths, sizes of one padded width, and other options.
PAPERS = {
    "normal": (jaxbf.NormalCommonMean(0), NORMAL, PAIRS, {}),
    "lognormal": (jaxbf.LognormalVariances(), [jaxbf.Lognormal(own.mean, own.sd) for own in NORMAL], PAIRS, {}),
    "gamma": (jaxbf.GammaMeans(), [jaxbf.Gamma(shape, (1, 3)) for shape in (0.002, 1, 1e4)], PAIRS, {}),
    "genexp": (jaxbf.GenExpShape(), [jaxbf.GenExp(shape) for shape in (0.05, 0.5, 2, 200)], [3, 8, 20], {}),
}
OTHERS = {
    "three groups": (jaxbf.NormalCommonMean(0), [jaxbf.Normal(0, (1, 1, 5))], [(3, 200, 30)], {"b": "by-group"}),
    "far apart": (jaxbf.NormalCommonMean(0), [jaxbf.Normal((0, d, 3 * d)) for d in (2, 10, 300)], [(4, 12, 20)], {}),
    "large genexp": (jaxbf.GenExpShape(), [jaxbf.GenExp(shape) for shape in (0.3, 1, 5)], [170, 200], {"b": "sqrt"}),
    "one mean": (jaxbf.NormalMean(0), [jaxbf.Normal(0), jaxbf.Normal(1e3)], [3, 20], {}),
    "two means": (jaxbf.TwoNormalMeans(), NORMAL, PAIRS, {}),
    "weibull scales": (jaxbf.WeibullScales(), WEIBULL, PAIRS, CENSORED),
    "weibull shape": (jaxbf.WeibullShape(), WEIBULL, [4, 20], CENSORED),
    "censored gamma": (jaxbf.GammaMeans(), GAMMA, [(4, 20)], CENSORED),
    "censored genexp": (jaxbf.GenExpShape(), [jaxbf.GenExp(shape) for shape in (0.1, 2, 50)], [4, 20], CENSORED),
    "censored family": (jaxbf.LifetimeFamily(), WEIBULL, [4, 20], CENSORED),
    "exponential": (jaxbf.ExponentialMeans(), WEIBULL, PAIRS, CENSORED),
    "family": (jaxbf.LifetimeFamily(), WEIBULL, [3, 20], {}),
    "inverse gaussian": (jaxbf.InverseGaussianMeans(), INVERSE_GAUSSIAN, [(2, 3), *PAIRS], {}),
}


@pytest.mark.routinely("normal", "inverse", "far apart")
@pytest.mark.extended
@pytest.mark.parametrize("name", PAPERS | OTHERS)
def test_no_replicate_lies_further_from_the_full_rule_than_its_error(name):
    *scenario, options = (PAPERS | OTHERS)[name]
    quick, full = (
        jaxbf.simulate(*scenario, 500 if name in PAPERS else 100, methods="fbf", order=order, **options)
        for order in (None, 256)
    )
    distance, error = abs(quick.log_bf["fbf"] - full.log_bf["fbf"]), quick.error["fbf"]
    assert (distance <= error + full.error["fbf"]).all()
    assert (error.max(axis=(-2, -1)) <= 1e-5)[quick.status["fbf"] == 0].all()
    assert (quick.status["fbf"] == 0).mean() > 0.99


@pytest.mark.extended
@pytest.mark.parametrize(
    ("model", "truth", "sizes"),
    [
        (jaxbf.GammaMeans(), jaxbf.Gamma(2, (1, 1.5)), (12, 20)),
        (jaxbf.GenExpShape(), jaxbf.GenExp(2), 20),
        (jaxbf.LifetimeFamily(), jaxbf.Weibull(1.5), 20),
    ],
    ids=["gamma", "genexp", "family"],
)
def test_a_censored_study_meets_its_tolerance_and_agrees_with_scipy(model, truth, sizes):
    found = jaxbf.simulate(model, truth, sizes, 64, methods="fbf", censoring=jaxbf.CensorAt(1.5))
    assert not found.status["fbf"].any() and found.error["fbf"].max() <= 1e-5
    for row in range(2):
        expected = jaxbf.reference.fbf(model, found.data(row))
        assert (abs(found.log_bf["fbf"][row] - expected.log_bf) <= found.error["fbf"][row] + expected.error).all()


@pytest.mark.extended
@pytest.mark.usefixtures("x64")
def test_two_means_keep_their_error_beside_a_narrow_group():
    rng, a = np.random.default_rng(0), np.array([8.0, 3.0])
    centres = np.c_[np.exp(rng.normal(size=20_000)), np.zeros(20_000)]
    spreads = np.c_[np.ones(20_000), np.exp(rng.uniform(-5, -1, 20_000))]
    table = jaxbf.TwoNormalMeans().quick_table(jax.numpy.asarray(a), ROUGH)
    (rough, error), (fine, other) = (
        jax.jit(jax.vmap(lambda c, s, rule=rule: quick_reversed(a, c, s, table, rule)))(centres, spreads)
        for rule in (ROUGH, SECOND.with_nodes(3))
    )
    is_accepted = error < 1e-5
    assert is_accepted.mean() > 0.2 and (abs(rough - fine) <= error + other)[is_accepted].all()


@pytest.fixture
def refinements(monkeypatch):
    """The rule of each refinement that a study runs."""
    orders, refine = [], stages.refine
    monkeypatch.setattr(
        stages, "refine", lambda settings, *rest: orders.append(settings[0].request.quick) or refine(settings, *rest)
    )
    return orders


def study(truth=NORMAL[1], sizes=(4, 20), **options):
    return jaxbf.simulate(jaxbf.NormalCommonMean(0), truth, sizes, 300, methods="fbf", **options)


def test_a_larger_rule_runs_only_when_a_replicate_needs_it(refinements):
    study(jaxbf.Normal(), (20, 20, 20))
    assert refinements == []
    study(jaxbf.Normal((0, 3, 6)), (20, 20, 20))
    assert refinements[0] == SECOND


def test_a_result_does_not_depend_on_its_batch(refinements):
    whole, parts = study(), study(batch=7)
    assert refinements and np.isfinite(whole.log_bf["fbf"]).all()
    for name in ("log_bf", "error"):
        np.testing.assert_array_equal(getattr(whole, name)["fbf"], getattr(parts, name)["fbf"])


def test_a_tolerance_is_met_or_flagged():
    strict, impossible = study(tolerance=1e-9), study(tolerance=1e-18)
    assert strict.error["fbf"].max() <= 1e-9 and not strict.status["fbf"].any()
    assert (impossible.status["fbf"] == jaxbf.Status.INACCURATE).all()
    with pytest.raises(jaxbf.InputError, match="give a positive number"):
        study(tolerance=0)


def test_an_order_is_the_one_rule_for_all(refinements):
    coarse = study(order=16)
    direct = jaxbf.fbf(jaxbf.NormalCommonMean(0), coarse.data(0), order=256)
    assert refinements == [] and abs(coarse.log_bf["fbf"][0] - direct.log_bf).max() <= coarse.error["fbf"][0].max()
    assert np.median(coarse.error["fbf"][:, 1, 0]) > 1e-5


def test_a_checkpoint_knows_its_tolerance(tmp_path):
    study(checkpoint=tmp_path)
    with pytest.raises(jaxbf.CheckpointMismatchError, match="tolerance"):
        study(checkpoint=tmp_path, tolerance=1e-9)


@pytest.mark.usefixtures("x64")
def test_the_random_numbers_are_those_of_jax():
    theirs = jax.random.split(jax.random.fold_in(jax.random.key(2**40 + 5), 2**32 - 1), 3)[2]
    ours = subkey(subkey(joined_key(jax.random.key_data(jax.random.key(2**40 + 5))), 2**32 - 1), 2)
    np.testing.assert_array_equal(key_words(ours), jax.random.key_data(theirs))
    np.testing.assert_array_equal(uniforms(ours, np.arange(9), 3).T, jax.random.uniform(theirs, (9, 3)) + 2.0**-53)


@pytest.mark.extended
@pytest.mark.routinely("NormalCommonMean")
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "model", [jaxbf.NormalCommonMean(1.0), pytest.param(jaxbf.GammaMeans(), marks=pytest.mark.extended)], ids=str
)
def test_a_large_vmap_is_as_accurate_as_single_calls(model):
    rng = np.random.default_rng(0)
    first, second = rng.gamma(2, size=(300, 4)), rng.gamma(2, size=(300, 9)) + 40 * (np.arange(300) % 5 == 0)[:, None]
    first[7, 0] = np.nan

    def factors(b):
        return jax.vmap(lambda *groups: jaxbf.fbf(model, groups, b))(first, second)

    found, rows = jax.jit(factors)(0.5), [0, 1, 2, 5, 299]
    assert found.status[7] == jaxbf.Status.NOT_FINITE and np.count_nonzero(found.status) == 1
    assert np.nanmax(np.asarray(found.error)) <= 2e-10
    singles = [jaxbf.fbf(model, [first[row], second[row]], 0.5).log_bf for row in rows]
    np.testing.assert_allclose(found.log_bf[np.array(rows)], singles, rtol=0, atol=1e-11)
    slope = jax.jit(jax.grad(lambda b: factors(b).log_bf[1, 1, 0]))(0.5)
    ends = [jaxbf.fbf(model, [first[1], second[1]], b).log_bf[1, 0] for b in (0.5 - 1e-5, 0.5 + 1e-5)]
    assert float(slope) == pytest.approx(float(ends[1] - ends[0]) / 2e-5, rel=1e-6)
