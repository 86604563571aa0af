"""Seeded slices of the papers' simulation tables, in double and single precision."""

import numpy as np
import pytest

import jaxbf
from jaxbf import _papers
from jaxbf._display import as_text


def sliced(table, query):
    return _papers.compare(table, _papers.published(table).query(query), None, 0, False)


@pytest.mark.extended
@pytest.mark.routinely("normal-k2", "gamma")
@pytest.mark.parametrize(
    ("table", "query"),
    [("normal-k2", "sizes == '5 10'"), ("normal-k3", "sizes == '5 5 5'"), ("gamma", "sizes == '10 10'")],
)
def test_published_cells(table, query):
    cells = sliced(table, query)
    difference = cells["mean"] - cells["published_mean"]
    # The normal paper's AIBF is known to lie 0.006 to 0.009 below ours.
    offset = 0.0075 * ((cells["method"] == "aibf") & (table != "gamma"))
    z = cells["z"] * (difference - offset) / difference
    assert len(cells) >= 27 and z.abs().max() < 4 and np.sqrt((z**2).mean()) < 1.6
    assert "agrees" in as_text(_papers.table_blocks(cells))


@pytest.mark.extended
def test_recomputed_generalized_exponential_cells():
    cells = sliced("genexp", "sizes == '10'")
    assert cells["recomputed_z"].abs().max(skipna=False) < 4 and np.sqrt((cells["recomputed_z"] ** 2).mean()) < 1.6
    assert cells["z"].abs().max() > 6


@pytest.mark.extended
@pytest.mark.routinely("gamma")
@pytest.mark.parametrize(
    ("model", "truths", "sizes"),
    [
        (jaxbf.NormalCommonMean(1.0), [jaxbf.Normal(0, (1, 3, 5)), jaxbf.Normal(1e6, 1e-3)], (5, 5, 5)),
        (jaxbf.GammaMeans(), [jaxbf.Gamma(0.5, (1, 5)), jaxbf.Gamma(0.001)], (10, 10)),
        (jaxbf.GenExpShape(), [jaxbf.GenExp(0.4, 5), jaxbf.GenExp(0.01)], 10),
    ],
    ids=["normal", "gamma", "genexp"],
)
def test_single_precision_is_close_and_honest(model, truths, sizes):
    """The second distribution of each pair is extreme, and must not fail or underflow either."""
    methods = ("fbf", "mibf", "eibf" if sizes == 10 else "aibf")
    double, single = (
        jaxbf.simulate(model, truths, sizes, 200, methods=methods, precision=p) for p in ("float64", "float32")
    )
    for method in methods[1:]:
        difference = abs(single.log_bf[method] - double.log_bf[method])
        assert 0 < difference.max() < 1e-3
        assert (difference <= single.error[method]).all()


def coarse_rule_offsets(sizes, replicates, step=0.2, shift=0.5):
    """Mean P(H1) by exact training integrals less that by a grid, for the AIBF and MIBF.

    Both groups are N(0, 1), and the nearest node lies ``shift`` steps from mu0 = 0.
    """
    random, offsets = np.random.default_rng(0), []
    grid, fine = np.arange(-8, 8, step) + shift * step, np.arange(-8, 8, 0.01)
    for _ in range(replicates):
        groups = [random.normal(size=n) for n in sizes]
        ends = [x[np.array(np.triu_indices(len(x), 1))] for x in groups]
        (c1, g1), (c2, g2) = pairs = [((x + y)[:, None] / 2, abs(x - y)[:, None] / 2) for x, y in ends]
        q1, q2 = (1 / (g**2 + (c - grid) ** 2) for c, g in pairs)
        exact = np.pi * (g1 + g2.T) / (g1 * g2.T * ((c1 - c2.T) ** 2 + (g1 + g2.T) ** 2))
        ratios = 1 / ((g1**2 + c1**2) * (g2**2 + c2**2).T * np.array([exact, step * q1 @ q2.T]))
        whole = np.prod([((x.var() + (x.mean() - fine) ** 2) / (x**2).mean()) ** (-len(x) / 2) for x in groups], 0)
        posteriors = 1 / (1 + 0.01 * whole.sum() * np.array([ratios.mean((1, 2)), np.median(ratios, (1, 2))]))
        offsets.append(posteriors[:, 0] - posteriors[:, 1])
    return np.array(offsets)


def test_a_coarse_rule_lowers_the_aibf_posterior_and_spares_the_mibf():
    aibf, mibf = coarse_rule_offsets((10, 10), 200).mean(0)
    assert 0.01 < aibf < 0.03 and abs(mibf) < aibf / 3
    assert abs(coarse_rule_offsets((10, 10), 200, shift=0).mean(0)[0]) < aibf / 3
    assert abs(coarse_rule_offsets((10, 10), 50, step=0.01).mean(0)[0]) < aibf / 5
