import errno
import os
import shutil
import stat
import time

import pytest
from probes import TESTS

import kqjax


@pytest.fixture
def held_open(monkeypatch):
    """Refuse to replace the named files, as Windows does: a name maps to how often."""
    refusals, replace = {}, os.replace

    def refusing(source, target):
        name = os.path.basename(target)
        if refusals.get(name):
            refusals[name] -= 1
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    return refusals


def test_only_the_checkpoint_stops_training_and_only_after_retries(held_open, tmp_path):
    folder = shutil.copytree(TESTS / "fixtures/format-1/prioritized", tmp_path / "a")
    before, step = (folder / "metrics.csv").read_text(), kqjax.load_run(folder).summary["step"]
    held_open |= {"metrics.csv": 99, "config.toml": 99, "checkpoint.safetensors": 2}
    with pytest.warns(kqjax.TrainingWarning, match="training goes on") as said:
        kqjax.resume(folder, steps=2 * step)
    assert sum("metrics.csv" in str(warning.message) for warning in said) == 1
    assert (folder / "metrics.csv").read_text() == before

    held_open.clear()
    assert kqjax.resume(folder).summary["step"] == 2 * step
    assert len((folder / "metrics.csv").read_text()) > len(before)
    held_open["checkpoint.safetensors"] = 99
    with pytest.raises(OSError, match="Access is denied"):
        kqjax.resume(folder, steps=3 * step)


def test_a_folder_is_synced_after_a_rename(monkeypatch, tmp_path):
    synced = []

    def note(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), (tmp_path / "a").exists()))

    monkeypatch.setattr(os, "fsync", note)
    kqjax.save_policy(kqjax.load_policy(TESTS / "fixtures/format-4/policy.npz"), tmp_path / "a")
    assert synced == [(False, False), (True, True)]
