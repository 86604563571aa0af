"""Studies run on this JAX, and give the same numbers on one for which the version gate is shut."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from conftest import UNOPTIMISED
from helpers import CASES, STUDIES

import jaxbf
from jaxbf._checks import check_inputs
from jaxbf._engine import gate
from jaxbf._factors.core import allowance

INTERNALS = (
    r"jax\.(experimental|extend|interpreters|_src|core\.(?!Tracer))|from jax import .*(core|extend|experimental)"
    r"|make_jaxpr|\.jaxpr\b|\.eqns\b|Primitive\(|\"xla_"
)
# The child sees a JAX of the future, from which all that only the tuned path uses has gone.
UNTESTED = """
import json, sys, warnings
import jax
jax.__version_info__ = (1, 0, 0)
gone = "extend", "experimental.xla_metadata", "experimental.scheduling_groups", "experimental.serialize_executable"
sys.modules.update(dict.fromkeys(f"jax.{name}" for name in gone))
warnings.simplefilter("error")
import test_gate
print(json.dumps(test_gate.WORK[sys.argv[1]]()))
assert "jaxbf._engine.tuned" not in sys.modules
"""


def test_only_the_tuned_package_uses_internals():
    root = Path(jaxbf.__file__).parent
    users = [path for path in root.rglob("*.py") if re.search(INTERNALS, path.read_text("utf-8"))]
    # The guard against forks reads one attribute, with a default, since it must not import JAX.
    assert [path.name for path in users if path.parent != root / "_engine" / "tuned"] == ["forks.py"]


@pytest.mark.everywhere
def test_the_gate_is_open_for_the_tested_versions():
    assert ((0, 10) <= jax.__version_info__ < (0, 13)) == gate.IS_OPEN
    assert gate.Lanewise.__module__.startswith("jaxbf._engine.tuned") == gate.IS_OPEN


@pytest.mark.everywhere
@pytest.mark.extended
@pytest.mark.parametrize("case", STUDIES.values(), ids=STUDIES)
def test_a_study_agrees_with_the_scipy_path(case):
    study = case.study()
    for method, log_bf in study.log_bf.items():
        at = np.flatnonzero(study.status[method] == 0)[0]
        expected = getattr(jaxbf.reference, method)(case.model, study.data(at))
        assert (abs(log_bf[at] - expected.log_bf) <= study.error[method][at] + expected.error).all()
        sampled = allowance(check_inputs(case.model, study.data(at)).model, method)
        assert study.error[method][at].max() <= (sampled or 1e-5)


def studies(names):
    return {f"{name} {m}": found.tolist() for name in names for m, found in STUDIES[name].study().log_bf.items()}


def users_code():
    """A sampler, a likelihood and a subclass, each before and after a change in a number that it reads."""
    known, found, x = {}, {}, np.array([3.0, 1, 4, 2, 2])

    def sampler(key, sizes):
        return known["offsets"] + jax.random.normal(key, sizes)

    class Shifted(jaxbf.NormalMean):
        def log_marginals(self, statistics, b, order):
            return super().log_marginals(statistics._replace(centre=statistics.centre + known["rate"]), b, order)

    def poisson(x, group, rate):
        return x * jax.numpy.log(rate) - rate

    def model(rate):
        fixed = jaxbf.Hypothesis("fixed", lambda x, group: poisson(x, group, rate()), lambda: 0.0, {})
        return jaxbf.custom_model([fixed, jaxbf.Hypothesis("free", poisson, lambda rate: 0.0, {"rate": "positive"})], 1)

    for rate in (2.0, 3.5):
        known.update(rate=rate, offsets=np.linspace(0, rate, 20))
        study = jaxbf.simulate(jaxbf.NormalMean(0), sampler, 20, 4, methods="afbf")
        found[f"sampler {rate}"] = study.log_bf["afbf"].tolist()
        found[f"likelihood {rate}"] = jaxbf.fbf(model(lambda: known["rate"]), x, 0.5).log_bf.tolist()
        found[f"subclass {rate}"] = jaxbf.fbf(Shifted(0.0), x).log_bf.tolist()
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda rate: jaxbf.fbf(model(lambda: rate), x, 0.5).log_bf[1, 0]))(2.0)
    return found | {"slope": float(slope)}


def other_routes():
    """Drawn and censored training samples, a sequential design, and a user's own vmap."""
    data, case = [[1.2, 0.4, 2.9, 1.1], [3.1, 7.5, 4.4]], CASES["anova"]
    censored = [jaxbf.Censored(x, np.arange(len(x)) != 1) for x in data]
    design = jaxbf.simulate(case.model, case.truth, (20, 20), 8, methods="fbf", stop=jaxbf.StopAt(3, start=5, every=5))
    with jax.enable_x64(True):
        mapped = jax.jit(jax.vmap(lambda mu0: jaxbf.gibf(jaxbf.NormalCommonMean(mu0), data).log_bf))(np.arange(2.0))
    found = {
        "drawn": jaxbf.mibf(jaxbf.NormalVariances(), data, max_training_samples=10, subset_size=200).log_bf,
        "censored": jaxbf.mibf(jaxbf.ExponentialMeans(), censored).log_bf,
        "sequential": design.log_bf["fbf"],
        "vmap": mapped,
    }
    return {name: np.asarray(value).tolist() for name, value in found.items()}


WORK = {
    "studies of even rank": lambda: studies(list(STUDIES)[::2]),
    "studies of odd rank": lambda: studies(list(STUDIES)[1::2]),
    "users' code": users_code,
    "other routes": other_routes,
}


@pytest.mark.extended
@pytest.mark.routinely("studies", "users")
@pytest.mark.parametrize("work", WORK)
def test_the_numbers_are_the_same_with_the_gate_shut(work):
    # The child's programs run once, on a few replicates, so XLA need not optimise them.
    command, flags = [sys.executable, "-c", UNTESTED, work], {"XLA_FLAGS": " ".join(UNOPTIMISED)}
    child = subprocess.run(command, cwd=Path(__file__).parent, env=os.environ | flags, stdout=subprocess.PIPE)
    assert child.returncode == 0
    found, expected = json.loads(child.stdout), WORK[work]()
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=1e-11, err_msg=name)
