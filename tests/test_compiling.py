"""Code is compiled once, outlives the process, and is never stale."""

import io
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MODELS, draw, in_unit, tuned_only
from jax.experimental.compilation_cache import compilation_cache
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import stats

import jaxbf
from jaxbf._cli import main
from jaxbf._engine import caches, compiling
from jaxbf._engine.compiling import CachedJit
from jaxbf.protocol import Marginals, TrainingMarginals

NORMAL = MODELS["normal"]
SHIFT = 0.0


def without_store(monkeypatch):
    """A program that another test has left in the store would hide a compilation."""
    monkeypatch.setenv("JAXBF_CACHE", "off")


@pytest.mark.parametrize("model", [MODELS["normal"], MODELS["genexp"]], ids=str)
def test_other_sizes_and_values_compile_nothing(model, compilations, monkeypatch):
    # Few training samples are averaged in memory, and many in a loop of their own.
    for sizes in [(5, 6), (50, 50)]:
        jaxbf.analyze(model, draw(model, sizes), b=0.8)
    jaxbf.fbf(model, draw(model))
    without_store(monkeypatch)
    compilations.clear()
    for sizes in [(3, 4), (17, 9), (64, 61)]:
        jaxbf.analyze(in_unit(model, 2), draw(model, sizes), b=0.9, seed=4)
        jaxbf.fbf(model, draw(model, sizes))
    assert not compilations
    jax.jit(lambda x: x + 1)(1)
    assert compilations


CALLS = {
    "drawn samples": lambda n: jaxbf.analyze(NORMAL, draw(NORMAL, (2 * n + 6,) * 3), seed=n),
    "sensitivity": lambda n: jaxbf.sensitivity(NORMAL, draw(NORMAL, (n, 3 * n))),
    "influence": lambda n: jaxbf.influence(NORMAL, draw(NORMAL, (n, 4)), method="mibf"),
    "accumulate": lambda n: jaxbf.accumulate(NORMAL, draw(NORMAL, (n, 3 * n)), method="mibf"),
    "simulate": lambda n: jaxbf.simulate(in_unit(NORMAL, n), jaxbf.Normal(n), (n, 4), 9 * n, seed=n, b=3 / n),
    "large groups": lambda n: jaxbf.simulate(jaxbf.Anova(), jaxbf.Normal(), (n**4, n**4), 20, methods="fbf"),
    "sequential": lambda n: jaxbf.simulate(
        jaxbf.Anova(), jaxbf.Normal(), (30 * n, 30 * n), 20, methods="fbf", stop=jaxbf.StopAt(3, start=10, every=5)
    ),
    "calibrate": lambda n: jaxbf.calibrate(NORMAL, jaxbf.Normal(2), (n, n), 0.5, criterion="wins", replicates=25 * n),
    "plan": lambda n: jaxbf.plan_sample_size(NORMAL, jaxbf.Normal(n), replicates=25 * n, max_n=n),
}


@pytest.mark.routinely("drawn", "sensitivity", "large", "sequential")
@pytest.mark.extended
@pytest.mark.parametrize("name", CALLS)
def test_each_function_compiles_once(name, compilations, monkeypatch):
    CALLS[name](5)
    without_store(monkeypatch)
    compilations.clear()
    for n in (4, 11, 20):
        CALLS[name](n)
    assert not compilations


def test_larger_sizes_compile_once_for_each_doubling(compilations, monkeypatch):
    without_store(monkeypatch)
    jaxbf.fbf(NORMAL, draw(NORMAL, (257, 9)))
    compilations.clear()
    for n in (300, 400, 512):
        jaxbf.fbf(NORMAL, draw(NORMAL, (n, 9)))
    assert not compilations


@pytest.mark.extended
@tuned_only
def test_a_sampler_is_seen_as_it_is_now(compilations, monkeypatch, tmp_path):
    class Settings:
        scale = 1.0

    offsets = np.zeros(20)

    def sampler(key, sizes):
        return SHIFT + offsets + Settings.scale * jax.random.normal(key, (20,))

    def study(**options):
        return jaxbf.simulate(jaxbf.NormalMean(0), sampler, 20, 2000, methods="t_test", **options)

    def assert_power(effect):
        cut = stats.t.isf(0.025, 19)
        expected = stats.ncf.sf(cut**2, 1, 19, 20 * effect**2) if effect else 0.05
        assert (study().pvalue["t_test"] <= 0.05).mean() == pytest.approx(expected, abs=0.035)

    first = study(checkpoint=tmp_path)
    before = first.data(0)
    without_store(monkeypatch)
    compilations.clear()
    for shift in (0.0, 0.5, 1.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        assert_power(shift)
    Settings.scale = 2.0
    assert_power(0.5)
    offsets -= 1
    assert_power(0)
    assert not compilations
    assert_allclose(first.data(0), before, rtol=0, atol=0)
    with pytest.raises(jaxbf.CheckpointMismatchError):
        study(checkpoint=tmp_path)


@tuned_only
def test_a_likelihood_and_a_prior_are_seen_as_they_are_now(compilations, monkeypatch):
    known, x = {"rate": 2.0, "shape": 1.0}, np.array([3.0, 1, 4, 2, 2])

    def poisson(x, group, rate):
        return x * jnp.log(rate) - rate

    fixed = jaxbf.Hypothesis("fixed", lambda x, group: poisson(x, group, known["rate"]), lambda: 0.0, {})
    free = jaxbf.Hypothesis("free", poisson, lambda rate: (known["shape"] - 1) * jnp.log(rate), {"rate": "positive"})
    model = jaxbf.custom_model([fixed, free], 1)
    jaxbf.fbf(model, x, 0.5)
    without_store(monkeypatch)
    compilations.clear()
    for rate, shape in [(2.0, 1.0), (3.5, 1.0), (3.5, 2.5)]:
        known.update(rate=rate, shape=shape)
        total, n = np.array([1, 0.5]) * x.sum(), np.array([5, 2.5])
        log_ratio = stats.gamma.logpdf(rate, total + shape, scale=1 / n) * -1 + (shape - 1) * np.log(rate)
        assert jaxbf.fbf(model, x, 0.5).log_bf[1, 0] == pytest.approx(log_ratio[0] - log_ratio[1], abs=1e-7)
    assert not compilations


def test_a_subclass_is_seen_as_it_is_now():
    @dataclass(frozen=True)
    class ExponentialMean(jaxbf.Model):
        group_range, union, mean = (1, 1), (1,), 1.0

        def hypotheses(self, names):
            return "fixed", "free"

        def training_sizes(self, groups):
            return (1,)

        def smallest_count(self, n):
            return 0

        def log_marginals(self, sample, b, order):
            count, average = b * sample.n[0], sample.mean(sample.values)[0]
            free = gammaln(count) - count * jnp.log(count * average)
            return Marginals(jnp.stack([-count * (np.log(self.mean) + average / self.mean), free]), 1e-14)

        def training_marginals(self, sample, features):
            ((x,),) = features
            return TrainingMarginals((-np.log(self.mean) - x / self.mean, -jnp.log(x)), 1e-14)

    x = np.array([1.3, 0.2, 4.1, 2.6])
    for mean in (1.0, 3.0):
        ExponentialMean.mean = mean
        expected = np.log(6 * (mean / x.sum()) ** 4 * np.exp(x.sum() / mean) * (x / mean * np.exp(-x / mean)).mean())
        assert jaxbf.aibf(ExponentialMean(), x).log_bf[1, 0] == pytest.approx(expected, abs=1e-12)


LATER = """
import jax, jax.numpy as jnp, jaxbf
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
settings = dict(jax.config.values)
print(jaxbf.analyze(jaxbf.GammaMeans(), [[1.2, 0.4, 2.9, {}], [3.1, 7.5, 4.4]])["mibf"].log_bf[1, 0])
print(sum("/compile/" in event for event in events), settings == jax.config.values)
from jaxbf._engine.compiling import CachedJit
def factor(matrix):
    return jnp.linalg.cholesky(matrix)
print(CachedJit(factor)(4 * jax.device_put(__import__("numpy").eye(2)))[0, 0])
"""


@pytest.mark.extended
def test_code_from_jax_s_own_cache_does_not_spoil_the_store(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    script = "import jaxbf; print(jaxbf.fbf(jaxbf.NormalVariances(), [[1, 2.5, 1.7], [0.4, 3, 7]]).log_bf[1, 0])"
    expected = jaxbf.reference.fbf(jaxbf.NormalVariances(), [[1, 2.5, 1.7], [0.4, 3, 7]])
    for store in ("first", "second", "second"):
        monkeypatch.setenv("JAXBF_CACHE", str(tmp_path / store))
        found = float(subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, check=True).stdout)
        assert found == pytest.approx(expected.log_bf[1, 0])


@tuned_only
def test_a_later_process_neither_traces_nor_compiles(monkeypatch):
    """It also survives a stored call to LAPACK."""
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    for more in ("1.1", "1.1, 0.7"):
        output = subprocess.run([sys.executable, "-c", LATER.format(more)], capture_output=True, text=True, check=True)
    value, events, unchanged, root = output.stdout.split()
    expected = jaxbf.reference.mibf(jaxbf.GammaMeans(), [[1.2, 0.4, 2.9, 1.1, 0.7], [3.1, 7.5, 4.4]])
    assert float(value) == pytest.approx(expected.log_bf[1, 0], abs=1e-9)
    assert (events, unchanged, root, output.stderr) == ("0", "True", "2.0", "")


def double(x):
    return 2 * x


@pytest.fixture
def entries(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBF_CACHE", str(tmp_path / "moved"))
    was = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path / "moved" / "programs"
    jax.config.update("jax_compilation_cache_dir", was)
    compilation_cache.reset_cache()


@tuned_only
@pytest.mark.parametrize("damage", ["truncated", "flipped", "swapped", "shared", "other source", "other setting"])
def test_an_unsound_entry_is_compiled_again(entries, compilations, monkeypatch, damage, request):
    CachedJit(double)(np.ones(2))
    (entry,) = entries.iterdir()
    CachedJit(double)(np.ones(3))
    (other,) = set(entries.iterdir()) - {entry}
    compilations.clear()
    assert np.asarray(CachedJit(double)(np.ones(2)))[0] == 2 and not compilations
    content = entry.read_bytes()
    damaged = {"truncated": content[:-9], "flipped": content[:-9] + b"?" + content[-8:], "swapped": other.read_bytes()}
    entry.write_bytes(damaged.get(damage, content))
    if damage == "shared":
        entry.chmod(0o666)
    if damage == "other source":
        monkeypatch.setattr(caches, "_origin", lambda: "other")
    with jax.default_matmul_precision("highest" if damage == "other setting" else None):
        for expected in (1, 0):
            compilations.clear()
            assert np.asarray(CachedJit(double)(np.ones(2)))[0] == 2 and len(compilations) == expected


@pytest.mark.extended
@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory mappings is Linux's")
def test_a_long_session_stays_within_the_limit_on_mappings(monkeypatch):
    def mappings():
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    def shifted(x, by):
        return jnp.sort(jnp.cumsum(x) + by)

    monkeypatch.setattr(compiling, "_programs", caches.MemoryCache(caches.has_many_mappings))
    program, x = CachedJit(shifted, "by"), np.ones(3)
    program(x, -1)
    start = mappings()
    for by in range(10):
        program(x, by)
    allowed = start + 3 * (mappings() - start)
    monkeypatch.setattr(caches, "_most_mappings", lambda: 2 * allowed)
    for by in range(70):
        assert np.asarray(program(x, by))[0] == 1 + by
    assert mappings() < allowed + (allowed - start) / 3


def test_the_store_is_private_and_bounded(entries, monkeypatch):
    monkeypatch.setattr(caches, "MOST_BYTES", 2500)
    for number in range(4):
        caches.save(str(number), bytes(1000))
        time.sleep(0.01)
        assert caches.load("0") == bytes(1000)
        time.sleep(0.01)
    assert [caches.load(key) is None for key in "0123"] == [False, True, True, False]
    assert {path.stat().st_mode & 0o777 for path in (entries, *entries.iterdir())} == {0o700, 0o600}
    entries.chmod(0o777)
    with pytest.warns(UserWarning, match="other users"):
        caches.save("4", 4)
    assert caches.load("4") is None


def test_a_store_that_cannot_be_written_costs_no_result(entries, monkeypatch):
    entries.parent.write_text("a file in the way")
    assert np.asarray(CachedJit(double)(np.ones(2)))[0] == 2
    entries.parent.unlink()
    monkeypatch.setattr(os, "replace", lambda *_: open("/", "w"))  # noqa: SIM115
    assert np.asarray(CachedJit(double)(np.ones(2)))[0] == 2 and not list(entries.iterdir())


@pytest.mark.parametrize("how", ["JAXBF_CACHE", "JAXBF_NO_CACHE", "--no-cache"])
def test_the_store_can_be_turned_off(entries, monkeypatch, how):
    monkeypatch.setattr(caches, "_turned_off", False)
    if how == "--no-cache":
        main(["analyze", "missing.csv", "--model", "gamma-means", how])
    else:
        monkeypatch.setenv(how, "off")
    assert np.asarray(CachedJit(double)(np.ones(2)))[0] == 2 and not entries.exists()


@pytest.mark.parametrize(("terminal", "seconds", "told"), [(True, 0.5, 1), (True, 0, 0), (False, 0.5, 0)])
def test_a_long_compilation_says_so_on_a_terminal(monkeypatch, terminal, seconds, told):
    shown = io.StringIO()
    shown.isatty = lambda: terminal
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys, "stderr", shown)
    monkeypatch.setattr(compiling, "_PATIENCE", 0.2)
    wait = compiling._Wait()
    for _ in range(2):
        with wait.compiling():
            time.sleep(seconds)
    assert shown.getvalue().count("compiling") == told


def test_a_file_of_groups_is_read_without_the_libraries_that_load_slowly(tmp_path):
    (tmp_path / "groups.csv").write_text("g,y\na,1.2\na,2.3\na,1.9\nb,3.1\nb,4.4\nb,3.3\n")
    code = (
        "import sys, jaxbf; jaxbf.analyze, jaxbf.Anova, jaxbf.Regression; jaxbf.read(sys.argv[1]); "
        "print(*{'pandas', 'formulaic', 'scipy', 'optax', 'matplotlib'} & set(sys.modules))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code, tmp_path / "groups.csv"], text=True)
    assert loaded.split() == []
