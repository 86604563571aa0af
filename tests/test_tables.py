"""Seeded slices of the papers' simulation tables, in double and single precision."""

import numpy as np
import pytest

import jaxbf
from jaxbf._display import as_text
from jaxbf._papers import tables


def sliced(table, query):
    return tables.compare(table, tables.published(table).query(query), None, 0, False)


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
    assert "agrees" in as_text(tables.table_blocks(cells))


def test_recomputed_generalized_exponential_cells():
    cells = sliced("genexp", "sizes == '10'")
    assert cells["recomputed_z"].abs().max(skipna=False) < 4 and np.sqrt((cells["recomputed_z"] ** 2).mean()) < 1.6
    assert cells["z"].abs().max() > 6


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
