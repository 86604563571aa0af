"""Checkpoints and saved studies, in one process."""

import errno
import json
import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from study_process import run

import jaxbf
from jaxbf._studies import checkpoint, storage
from jaxbf._studies.running.scenario_runner import ScenarioRunner

FORMAT_1 = Path(__file__).parent / "data" / "format_1"


@pytest.fixture
def computed(monkeypatch):
    """The replicates that are computed, not loaded."""
    seen, compute = [], ScenarioRunner.__call__

    def record(self, start, stop):
        seen.extend(range(start, stop))
        return compute(self, start, stop)

    monkeypatch.setattr(ScenarioRunner, "__call__", record)
    return seen


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def assert_same(study, expected):
    assert_allclose(study.log_bf["mibf"], expected.log_bf["mibf"], rtol=0, atol=1e-12)
    pd.testing.assert_frame_equal(study.summary(), expected.summary(), rtol=1e-11)


def test_resume_extend_and_shorten(tmp_path, computed):
    run(100, checkpoint=tmp_path)
    computed.clear()
    run(100, checkpoint=tmp_path, batch=7)
    longer = run(130, checkpoint=tmp_path)
    assert sorted(computed) == list(range(100, 130))
    assert_same(longer, run(130))
    assert_same(run(60, checkpoint=tmp_path), run(60))
    assert_same(jaxbf.load_study(tmp_path), longer)


@pytest.mark.parametrize(
    ("change", "named"),
    [({"seed": 1}, "seed is 0 there and 1 here"), ({"b": 0.9}, "b is 0.44"), ({"methods": "fbf"}, "methods")],
)
def test_another_study_is_refused_and_left_untouched(tmp_path, change, named):
    run(10, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jaxbf.CheckpointMismatchError, match=named):
        run(10, checkpoint=tmp_path, **change)
    assert contents(tmp_path) == before


@pytest.mark.extended
def test_another_sampler_of_the_same_name_is_refused(tmp_path):
    def study(scale):
        def sampler(key, sizes):
            return scale * jax.random.normal(key, sizes)

        return jaxbf.simulate(jaxbf.NormalCommonMean(), sampler, 4, 10, methods="fbf", checkpoint=tmp_path)

    study(1.0)
    with pytest.raises(jaxbf.CheckpointMismatchError, match="sampler"):
        study(1.01)


@pytest.mark.parametrize("damage", ["truncate", "flip", "empty", "swap", "manifest"])
def test_damage_is_found_and_recomputed(tmp_path, computed, damage, caplog):
    for replicates in (30, 60, 90):
        expected = run(replicates, checkpoint=tmp_path)
    first, piece, _ = sorted(tmp_path.glob("piece-*"))
    content = bytearray(piece.read_bytes())
    content[content.index(b"log_bf.npy") + 400] ^= 1
    damaged = {"truncate": piece.read_bytes()[:-30], "flip": content, "swap": first.read_bytes()}
    piece.write_bytes(damaged.get(damage, b""))
    if damage == "manifest":
        (tmp_path / "study.json").write_text('{"format": 1, "stu')
    computed.clear()
    assert_same(run(90, checkpoint=tmp_path), expected)
    assert sorted(computed) == list(range(30, 60)) and piece.name in caplog.text
    assert_same(jaxbf.load_study(tmp_path), expected)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(30, checkpoint=tmp_path)
    names = set(contents(tmp_path))
    with monkeypatch.context() as patch, pytest.raises(jaxbf.StorageError, match=r"No space left.*intact"):
        patch.setattr("os.fsync", full)
        run(90, checkpoint=tmp_path)
    assert set(contents(tmp_path)) == names
    assert_same(run(90, checkpoint=tmp_path), run(90))


def test_an_interrupt_keeps_what_was_finished(tmp_path, monkeypatch):
    compute = ScenarioRunner.__call__

    def interrupted(self, start, stop):
        if start == 150:
            raise KeyboardInterrupt
        return compute(self, start, stop)

    monkeypatch.setattr(ScenarioRunner, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(1000, checkpoint=tmp_path)
    assert jaxbf.load_study(tmp_path).replicates == 150


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_live_writer_blocks_and_a_dead_one_does_not(tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, "No locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    monkeypatch.setattr(checkpoint, "_RENEWAL", 0.1)
    monkeypatch.setattr(checkpoint, "_SILENCE", 1.0)
    with checkpoint._locked(tmp_path), pytest.raises(jaxbf.StorageError, match="Another process is writing"):
        left_behind = (tmp_path / "writer").read_bytes()
        run(10, checkpoint=tmp_path)
    # Formats 1 and 2 kept their lease under another name.
    for name in ("lock", "lease", "writer"):
        (tmp_path / name).write_bytes(left_behind)
    assert_same(run(10, checkpoint=tmp_path), run(10))
    assert not (tmp_path / "writer").exists()


def test_a_file_that_a_scanner_holds_is_written_once_it_lets_go(tmp_path, monkeypatch):
    refusals, replace = [], Path.replace

    def held(*paths):
        if refusals:
            raise refusals.pop()
        return replace(*paths)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr("time.sleep", lambda _: None)
    refusals += [PermissionError(errno.EACCES, "Access is denied")] * 3
    storage.write_atomically(tmp_path / "file", b"first")
    refusals += [PermissionError(errno.EACCES, "Access is denied")] * 100
    with pytest.raises(jaxbf.StorageError, match="Access is denied"):
        storage.write_atomically(tmp_path / "file", b"second")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


@pytest.mark.parametrize("handler", [signal.SIG_DFL, lambda *_: None])
def test_the_handler_of_sigterm_is_left_as_it_was(tmp_path, handler):
    before = signal.signal(signal.SIGTERM, handler)
    run(10, checkpoint=tmp_path)
    assert signal.signal(signal.SIGTERM, before) is handler


def test_save_and_load(tmp_path):
    study = run(20)
    study.save(tmp_path / "study")
    loaded = jaxbf.load_study(tmp_path / "study")
    assert_same(loaded, study)
    assert str(loaded) == str(study) and (loaded.data(3)[1] == study.data(3)[1]).all()
    (tmp_path / "study").write_text("mean,sd")
    with pytest.raises(jaxbf.StorageError, match="not a saved jaxbf study"):
        jaxbf.load_study(tmp_path / "study")


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps({"format": 99, "study": {}}))
    with pytest.raises(jaxbf.StorageError, match="upgrade"):
        run(10, checkpoint=tmp_path)


def test_format_1_still_opens(tmp_path, computed):
    """Never regenerate these files: they stand for what users have stored."""
    folder = shutil.copytree(FORMAT_1 / "checkpoint", tmp_path / "checkpoint")
    saved, resumed = jaxbf.load_study(FORMAT_1 / "saved.npz"), run(25, checkpoint=folder)
    assert sorted(computed) == list(range(20, 25))
    assert (resumed.log_bf["mibf"][:20] == saved.log_bf["mibf"]).all()
    # The stored replicates are still those that this release draws.
    again = [jaxbf.mibf(jaxbf.NormalCommonMean(0.5), saved.data(replicate)).log_bf for replicate in range(20)]
    assert (abs(np.array(again) - saved.log_bf["mibf"]) <= 2 * saved.error["mibf"]).all()
    assert np.isfinite(saved.summary()["mean"]).all()
