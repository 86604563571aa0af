"""Labelled grids, users' own methods and ready data sets."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbf
from jaxbf import InputError

TRUTHS = {"null": jaxbf.Normal(), "shifted": jaxbf.Normal((0, 0.5))}


@pytest.fixture(scope="module")
def grid():
    models = {"pooled": jaxbf.Anova(), "sides": jaxbf.Anova(["a < b", "a = b", "a > b"])}
    options = {"b": {"small": 0.3, "large": 0.5}, "common_random": True, "methods": "fbf"}
    return jaxbf.simulate(models, TRUTHS, [(8, 8), (20, 20)], 200, **options)


def test_a_cell_of_a_grid_is_the_study_alone(grid):
    chosen = grid.select(model="pooled", truth="shifted", sizes=(8, 8), b="small")
    alone = jaxbf.simulate(jaxbf.Anova(), TRUTHS["shifted"], (8, 8), 200, b=0.3, common_random=True, methods="fbf")
    np.testing.assert_array_equal(chosen.log_bf["fbf"], alone.log_bf["fbf"])
    np.testing.assert_array_equal(chosen.data(3), alone.data(3))
    assert len(grid.select(sizes=[(8, 8), (20, 20)], b="large").scenarios) == 8


def test_the_frame_and_the_table_hold_the_labels(grid):
    frame = grid.to_frame()
    assert len(frame) == 2 * 2 * 2 * (2 + 3)
    assert (set(frame.model), set(frame.truth), set(frame.b)) == ({"pooled", "sides"}, set(TRUTHS), {"small", "large"})
    assert frame.groupby(["model", "truth"]).true_hypothesis.first().tolist() == ["H1", "H2", "H2", "H1"]
    assert str(grid).splitlines()[3].split()[:6] == ["model", "truth", "sizes", "b", "method", "hypothesis"]
    assert np.isnan(grid.log_bf["fbf"][0, :, 2]).all()
    assert np.isfinite(grid.log_bf["fbf"][1]).all()


def test_common_random_numbers_are_shared_by_truths_and_sizes(grid):
    null = grid.select(truth="null", sizes=(20, 20)).data(5)
    shifted = grid.select(truth="shifted", sizes=(20, 20)).data(5)
    np.testing.assert_allclose(shifted, [null[0], null[1] + 0.5])
    # At another size, each mean lies as many standard errors from the truth.
    smaller = grid.select(truth="null", sizes=(8, 8)).data(5)
    np.testing.assert_allclose(np.mean(smaller, axis=1) * 8**0.5, np.mean(null, axis=1) * 20**0.5)


@pytest.mark.extended
def test_stopping_rules_and_scales_are_axes():
    rules, options = [jaxbf.StopAt(3, start=5), jaxbf.StopAt(10, start=5)], {"methods": "jzs", "common_random": True}
    whole = jaxbf.simulate(jaxbf.Anova(), TRUTHS["shifted"], (20, 20), 200, stop=rules, scale=[0.5, 1.0], **options)
    alone = jaxbf.simulate(jaxbf.Anova(), TRUTHS["shifted"], (20, 20), 200, stop=rules[1], scale=0.5, **options)
    assert whole.log_bf["jzs"].shape[0] == 4
    np.testing.assert_array_equal(whole.log_bf["jzs"][2], alone.log_bf["jzs"])
    assert list(whole.summary()["scale"][::2]) == [0.5, 1.0, 0.5, 1.0]
    assert not np.allclose(whole.log_bf["jzs"][2], whole.log_bf["jzs"][3])


def test_a_saved_grid_keeps_its_labels(grid, tmp_path):
    grid.save(tmp_path / "grid.npz")
    loaded = jaxbf.load_study(tmp_path / "grid.npz")
    assert loaded.to_frame().equals(grid.to_frame())
    np.testing.assert_array_equal(loaded.data(slice(2, 9, 3), 7), [grid.data(r, 7) for r in (2, 5, 8)])


def test_the_plot_draws_each_rate_with_its_interval(grid):
    axes = jaxbf.plots.rates(grid, "wins", "sizes", panels="truth")
    line, _, (bars,) = axes[1].containers[0]
    rows = grid.select(model="pooled", truth="shifted", b="small").summary().query("hypothesis == 'H2'")
    assert (len(axes), len(axes[1].containers)) == (2, 4)
    np.testing.assert_allclose(line.get_ydata().astype(float), rows.wins)
    np.testing.assert_allclose([bar[:, 1] for bar in bars.get_segments()], rows[["wins_low", "wins_high"]])
    assert len(jaxbf.plots.rates(grid, "misleading", "truth").containers) == 8


def test_a_true_hypothesis_for_each_cell():
    study = jaxbf.simulate(jaxbf.Anova(), TRUTHS, (8, 8), 10, methods="fbf", true_hypothesis={"shifted": "H1"})
    assert set(study.summary().true_hypothesis) == {"H1"}
    with pytest.raises(InputError, match="no label of the grid"):
        jaxbf.simulate(jaxbf.Anova(), TRUTHS, (8, 8), true_hypothesis={"shift": "H1"})


def test_selecting_what_is_not_there(grid):
    with pytest.raises(InputError, match="choose from 'null', 'shifted'"):
        grid.select(truth="heavy")
    with pytest.raises(InputError, match="select by"):
        grid.select(law="null")


def shifted(key, sizes, by):
    return [by * at + jax.random.normal(own, (sizes[at],)) for at, own in enumerate(jax.random.split(key, 2))]


@pytest.mark.extended
def test_a_loaded_study_checks_its_sampler(tmp_path):
    study = jaxbf.simulate(jaxbf.Anova(), functools.partial(shifted, by=1.0), (8, 8), 10, methods="fbf")
    assert study.scenarios.truth[0] == "shifted(by=1.0)"
    study.save(tmp_path / "own.npz")
    loaded = jaxbf.load_study(tmp_path / "own.npz")
    np.testing.assert_array_equal(loaded.data(4, sampler=functools.partial(shifted, by=1.0)), study.data(4))
    with pytest.raises(InputError, match="gives other data"):
        loaded.data(4, sampler=functools.partial(shifted, by=1.1))


def t_statistic(groups):
    x, y = groups
    return (y.mean() - x.mean()) / jnp.sqrt((x.var(ddof=1) + y.var(ddof=1)) / len(x))


def bic(groups):
    n = 2 * len(groups[0])
    return {"log_bf": 0.5 * (n * jnp.log1p(t_statistic(groups) ** 2 / (n - 2)) - jnp.log(n))}


def z_test(groups):
    return {"pvalue": 2 * jax.scipy.stats.norm.sf(abs(t_statistic(groups)))}


@pytest.mark.extended
def test_own_methods_see_the_same_replicates_and_are_compared_in_pairs():
    arguments = jaxbf.Anova(), TRUTHS["shifted"], (12, 12), 400
    study = jaxbf.simulate(*arguments, methods=["fbf", bic, {"z": z_test}], threshold=3)
    t = np.array([stats.ttest_ind(*groups).statistic for groups in study.data(slice(None))])
    np.testing.assert_allclose(study.log_bf["bic"][:, 1, 0], 12 * np.log1p(t**2 / 22) - np.log(24) / 2, atol=1e-10)
    np.testing.assert_allclose(study.pvalue["z"], 2 * stats.norm.sf(abs(t)))

    strong = {name: 1.0 * (study.log_bf[name][:, 1, 0] >= np.log(3)) for name in ("fbf", "bic")}
    for first, rate, differences in [
        ("bic", "strong", strong["bic"] - strong["fbf"]),
        ("z", "rejects", (study.pvalue["z"] <= 0.05) - strong["fbf"]),
    ]:
        row = study.compare(first, "fbf").set_index("rate").loc[[rate]].iloc[-1]
        assert (row.difference, row.difference_se) == pytest.approx((differences.mean(), differences.std() / 20))
        assert row.difference > 0
    brief = jaxbf.simulate(*arguments, methods=["fbf", bic, {"z": z_test}], threshold=3, summary_only=True)
    np.testing.assert_allclose(brief.compare("z", "bic").difference_se, study.compare("z", "bic").difference_se)


@pytest.mark.exhaustive
def test_own_methods_in_a_sequential_design_and_a_checkpoint(tmp_path):
    options = {"stop": jaxbf.StopAt(3, 6, 6), "checkpoint": tmp_path}
    study = jaxbf.simulate(jaxbf.Anova(), TRUTHS["shifted"], (12, 12), 30, methods=bic, **options)
    early = np.array([float(bic([x[:6], y[:6]])["log_bf"]) for x, y in study.data(slice(None))])
    np.testing.assert_array_equal(study.stopped_at["bic"], np.where(abs(early) >= np.log(3), 6, 12))
    other = {"bic": lambda groups: {"log_bf": 1 + bic(groups)["log_bf"]}}
    with pytest.raises(jaxbf.CheckpointMismatchError, match="other numbers"):
        jaxbf.simulate(jaxbf.Anova(), TRUTHS["shifted"], (12, 12), 30, methods=other, **options)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (t_statistic, "does not say whether"),
        (lambda groups: {"pvalue": stats.norm.sf(np.mean(np.asarray(groups[0])))}, "jax.numpy"),
        (lambda groups: {"log_bf": groups[0]}, "2 hypotheses"),
        ({"fbf": bic}, "built-in method"),
    ],
)
def test_bad_methods(method, message):
    with pytest.raises(InputError, match=message):
        jaxbf.simulate(jaxbf.Anova(), jaxbf.Normal(), (8, 8), methods=["fbf", method])


def test_ready_data_sets(tmp_path):
    data, model = np.random.default_rng(0).normal(size=(25, 2, 9)), jaxbf.Anova()
    study = jaxbf.simulate(model, data, methods="fbf", batch=10)
    expected = [jaxbf.fbf(model, list(groups)).log_bf for groups in data]
    np.testing.assert_allclose(study.log_bf["fbf"], expected, atol=1e-10)
    for same, sizes in [((data[:, 0], data[:, 1]), None), (data.reshape(25, 18), (9, 9))]:
        np.testing.assert_allclose(
            jaxbf.simulate(model, same, sizes, methods="fbf").log_bf["fbf"], expected, atol=1e-10
        )
    study.save(tmp_path / "ready.npz")
    np.testing.assert_array_equal(jaxbf.load_study(tmp_path / "ready.npz").data(slice(3, 6), sampler=data), data[3:6])
    with pytest.raises(InputError, match="gives other data"):
        jaxbf.load_study(tmp_path / "ready.npz").data(0, sampler=data + 1)
    with pytest.raises(InputError, match="only 25 are ready"):
        jaxbf.simulate(model, data, (9, 9), 26)


@pytest.mark.extended
def test_ready_counts_in_a_sequential_design():
    counts = np.random.default_rng(1).poisson([[[2.0], [3.0]]], size=(40, 2, 10))
    ready = [jaxbf.Counts(counts[:, 0], 1.0), jaxbf.Counts(counts[:, 1], 1.2)]
    study = jaxbf.simulate(jaxbf.PoissonRates(), ready, stop=jaxbf.StopAt(3, 4, 3), batch=16)
    for r, n in enumerate(study.stopped_at["fbf"]):
        groups = [jaxbf.Counts(counts[r, 0, :n], 1.0), jaxbf.Counts(counts[r, 1, :n], 1.2)]
        np.testing.assert_allclose(study.log_bf["fbf"][r], jaxbf.fbf(jaxbf.PoissonRates(), groups).log_bf, atol=1e-9)


@pytest.mark.extended
@pytest.mark.parametrize(("mean", "picked"), [(2.0, "H3"), (-2.0, "H1")])
def test_a_t_test_picks_the_side_of_its_statistic(mean, picked):
    rows = jaxbf.simulate(jaxbf.NormalMean(0), jaxbf.Normal(mean), 10, 50, methods="t_test").summary()
    rows = rows[rows.method == "t_test"].set_index("hypothesis")
    assert (rows.wins[picked], rows.wins["H2"], rows.rejects[picked]) == (1, 0, 1)


def test_a_printed_study_shows_flagged_results():
    study = jaxbf.simulate(jaxbf.Anova(), jaxbf.Normal(), (8, 8), 20, methods="fbf", tolerance=1e-300)
    assert "20 of 20 results were kept with the status INACCURATE" in str(study)


@pytest.mark.parametrize("more", [lambda x: (x, 0.5), lambda x: [*x, x[0].mean()], lambda x: {"a": x, "theta": x[0]}])
def test_a_sampler_that_returns_more_than_its_groups(more):
    with pytest.raises(InputError, match="design prior"):
        jaxbf.simulate(jaxbf.Anova(), lambda key, sizes: more(shifted(key, sizes, 0)), (8, 8))


@pytest.mark.parametrize(
    "arguments",
    [
        lambda x: {"truth": jaxbf.Normal(), "b": x},
        lambda x: {"truth": jaxbf.Normal((0, x))},
        lambda x: {"truth": functools.partial(shifted, by=x)},
    ],
)
def test_grad_through_a_study_names_the_remedy(arguments):
    with pytest.raises(InputError, match="operating_characteristic"):
        jax.grad(lambda x: jaxbf.simulate(jaxbf.Anova(), sizes=(8, 8), **arguments(x)).log_bf["fbf"].mean())(0.5)
