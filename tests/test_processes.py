"""Studies in real processes: several devices, two hosts on loopback, and signals."""

import os
import signal
import socket
import subprocess
import sys
import textwrap
import time

import pandas as pd
import pytest
import study_process
from numpy.testing import assert_allclose

import jaxbf
from jaxbf._engine.batches import find_hardware
from jaxbf._studies.design import make_design
from jaxbf._studies.running.scenario_runner import ScenarioRunner
from jaxbf._studies.tallies import joined

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
REPLICATES = 4003
# So many that a process is still at work when it is killed.
ENDLESS = 10**7


@pytest.fixture
def start():
    started = []

    def launch(*arguments, **environment):
        command = [sys.executable, study_process.__file__, *map(str, arguments)]
        started.append(subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def start_two(start, tmp_path, replicates, devices=("1", "1")):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [
        start(tmp_path / f"{i}.npz", replicates, tmp_path / "work", port, i, JAX_NUM_CPU_DEVICES=devices[i])
        for i in (0, 1)
    ]


def finish(process):
    output = process.communicate(timeout=240)[0]
    assert process.returncode == 0
    return output.splitlines()[-1]


def pieces(folder):
    return sorted(folder.glob("piece-*.npz"))


def wait_for_a_new_piece(folder, process):
    before, deadline = len(pieces(folder)), time.monotonic() + 240
    while len(pieces(folder)) == before:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


def assert_unbroken(study):
    expected = study_process.run(study.replicates, batch=None)
    for method, log_bf in expected.log_bf.items():
        assert_allclose(study.log_bf[method], log_bf, rtol=0, atol=1e-12)
    pd.testing.assert_frame_equal(study.summary(), expected.summary(), rtol=1e-11)


@pytest.mark.extended
def test_four_devices(start, tmp_path):
    assert finish(start(tmp_path / "out.npz", REPLICATES, JAX_NUM_CPU_DEVICES="4")) == "4 1"
    assert_unbroken(jaxbf.load_study(tmp_path / "out.npz"))


@pytest.mark.extended
def test_two_hosts_resume_after_one_is_killed(start, tmp_path):
    first, second = start_two(start, tmp_path, ENDLESS)
    wait_for_a_new_piece(tmp_path / "work", first)
    wait_for_a_new_piece(tmp_path / "work", first)
    second.kill()
    assert first.wait(timeout=240) != 0
    before, done = pieces(tmp_path / "work"), jaxbf.load_study(tmp_path / "work").replicates
    assert [finish(process) for process in start_two(start, tmp_path, done + 1001)] == ["1 2", "1 2"]
    assert pieces(tmp_path / "work")[len(before)].name.startswith(f"piece-0000-{done:010}-")
    for process in (0, 1):
        assert_unbroken(jaxbf.load_study(tmp_path / f"{process}.npz"))


@pytest.mark.exhaustive
def test_unequal_hosts_both_stop_when_one_gets_sigterm(start, tmp_path):
    first, second = start_two(start, tmp_path, ENDLESS, devices=("1", "2"))
    wait_for_a_new_piece(tmp_path / "work", first)
    second.terminate()
    assert [process.wait(timeout=60) for process in (first, second)] == [-signal.SIGTERM] * 2
    done = jaxbf.load_study(tmp_path / "work").replicates
    assert_unbroken(study_process.run(done + 77, checkpoint=tmp_path / "work"))


def run_script(text, *arguments, **environment):
    environment = os.environ | environment | {"PYTHONWARNINGS": "ignore"}
    command = [sys.executable, "-c", textwrap.dedent(text), *map(str, arguments)]
    folder = os.path.dirname(__file__)
    return subprocess.run(command, env=environment, cwd=folder, stdout=subprocess.PIPE, text=True, timeout=240)


def test_sigterm_saves_what_is_pending(tmp_path):
    script = """
        import os, signal, sys, study_process
        from jaxbf._studies import checkpoint

        checkpoint._INTERVAL, add = (1e9, 1e9), checkpoint.Checkpoint.add

        def add_then_signal(self, span, arrays):
            add(self, span, arrays)
            if span.stop == 150:
                os.kill(os.getpid(), signal.SIGTERM)

        checkpoint.Checkpoint.add = add_then_signal
        study_process.run(10_000, checkpoint=sys.argv[1])
    """
    assert run_script(script, tmp_path).returncode == -signal.SIGTERM
    assert jaxbf.load_study(tmp_path).replicates == 150


def test_a_forked_child_raises_only_once_jax_has_started():
    script = """
        import multiprocessing, jaxbf, jaxbf.reference

        model, data = jaxbf.NormalMean(0), [1.0, 2.5, 1.7, 0.4]

        def in_child(function):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                try:
                    return pool.apply_async(function, (model, data)).get(100).log_bf[1, 0]
                except RuntimeError as error:
                    return error

        print(in_child(jaxbf.fbf), jaxbf.fbf(model, data).log_bf[1, 0], sep="\\n")
        print(in_child(jaxbf.reference.fbf), in_child(jaxbf.fbf), sep="\\n")
    """
    early, parent, reference, late = run_script(script).stdout.splitlines()
    assert_allclose([float(early), float(reference)], float(parent), rtol=1e-8)
    assert 'get_context("spawn")' in late


@pytest.mark.extended
def test_a_study_runs_on_the_default_device():
    script = """
        import jax, jaxbf
        from jaxbf._studies.running.scenario_runner import ScenarioRunner

        used, run = set(), ScenarioRunner.run

        def record(*arguments):
            found = run(*arguments)
            used.update(device.id for leaf in jax.tree.leaves(found) for device in leaf.devices())
            return found

        ScenarioRunner.run = record
        with jax.default_device(jax.devices()[1]):
            jaxbf.simulate(jaxbf.NormalMean(0), jaxbf.Normal(), 5, 100, methods="fbf")
        print(used)
    """
    assert run_script(script, JAX_NUM_CPU_DEVICES="3").stdout == "{1}\n"


@pytest.mark.extended
def test_a_study_survives_signals(start, tmp_path):
    folder, done = tmp_path / "work", 0
    for number, delay in [(signal.SIGKILL, 0), (signal.SIGKILL, 0.21), (signal.SIGINT, 0.1), (signal.SIGKILL, 0.33)]:
        process = start(tmp_path / "out.npz", ENDLESS, folder)
        wait_for_a_new_piece(folder, process)
        if not done:
            with pytest.raises(jaxbf.StorageError, match="Another process is writing"):
                study_process.run(10, checkpoint=folder)
        time.sleep(delay)
        process.send_signal(number)
        assert process.wait(timeout=60) != 0
        before, done = done, jaxbf.load_study(folder).replicates
        assert before < done
    assert_unbroken(study_process.run(done + 777, checkpoint=folder))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jaxbf.NormalCommonMean(0.5), {"methods": ("fbf", "mibf")}),
        (jaxbf.Anova(), {"methods": "fbf"}),
        (jaxbf.Anova(), {"methods": "fbf", "stop": jaxbf.StopAt(3)}),
    ],
    ids=["stages", "one program", "sequential"],
)
@pytest.mark.usefixtures("x64")
@pytest.mark.extended
def test_a_host_s_share_of_a_span_can_be_empty(model, options):
    design = make_design(model, jaxbf.Normal(0, (1, 3)), (4, 5), seed=0, **options)
    runner = ScenarioRunner(design, design.cells[0], find_hardware())
    whole = runner(200, 201)
    for name, array in joined([runner(200, 200), whole]).items():
        assert_allclose(array, whole[name], err_msg=name)
