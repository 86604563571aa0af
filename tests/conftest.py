import gc
import os
import time

import jax
import pytest

from jaxbf._engine.caches import has_many_mappings

UNOPTIMISED = [
    "--xla_backend_optimization_level=0",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]


def pytest_configure():
    """What a test compiles with `jax.jit` runs once, so XLA need not optimise it.

    jaxbf sets these options for each of its own programs, which are therefore those that users run.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = " ".join([*UNOPTIMISED, flags])
    # XLA reads its flags when it starts. The processes that the tests start do not get them.
    jax.jit(lambda: 0).lower().compile()
    os.environ["XLA_FLAGS"] = flags
    if not flags:
        del os.environ["XLA_FLAGS"]
    # Tracing makes millions of objects that stay, and Python's collector would go through them again and again.
    gc.set_threshold(100_000, 20, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (chosen := item.get_closest_marker("routinely")) and not item.callspec.id.startswith(chosen.args):
            item.add_marker("exhaustive")


@pytest.fixture(scope="session", autouse=True)
def own_store(tmp_path_factory, worker_id):
    """The workers and their child processes share what they compile, within one run."""
    base = tmp_path_factory.getbasetemp()
    os.environ["JAXBF_CACHE"] = str((base if worker_id == "master" else base.parent) / "store")
    os.environ.pop("JAXBF_NO_CACHE", None)


@pytest.fixture(autouse=True)
def room_for_code():
    """jaxbf bounds the code that it holds. What the tests compile with `jax.jit` is JAX's to keep."""
    start = time.perf_counter()
    yield
    # Counting the mappings takes longer than a test does that compiles nothing.
    if time.perf_counter() - start > 0.2 and has_many_mappings():
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    events = []

    def listener(event, _duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    jax.monitoring.unregister_event_duration_listener(listener)
