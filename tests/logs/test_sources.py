"""Logs as other tools write them give the right transitions, or say what is in doubt."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest

import kqjax

NAMES = {"observations": ["x"], "actions": ["u"], "reward": "r"}
RUNS, LENGTH = 12, 8

pytestmark = pytest.mark.filterwarnings("error::kqjax.TrainingWarning")


@pytest.fixture
def frame():
    """A step moves x by 0.01 u, and each run starts 1 further on."""
    u = np.random.default_rng(0).uniform(0.5, 1, (RUNS, LENGTH))
    x = np.arange(RUNS)[:, None] % 3 + 0.01 * np.cumsum(np.c_[np.zeros(RUNS), u], axis=1)
    run, t = np.indices(u.shape)
    columns = {"run": run, "t": t, "x": x[:, :-1], "u": u, "r": -u, "after": x[:, 1:]}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def assert_true_steps(log, count=RUNS * (LENGTH - 1)):
    lasting = ~log.terminated
    moves = (log.next_observations - log.observations)[lasting]
    np.testing.assert_allclose(moves, 0.01 * log.actions[lasting], atol=1e-6)
    assert len(log) == count


def warned(message, *args, **options):
    with pytest.warns(kqjax.TrainingWarning, match=message):
        log = kqjax.read_log(*args, **options)
    assert len(log.warnings) == 1
    return log


def arrays(frame, *names):
    return dict(zip(names, (frame[["x"]].values, frame[["u"]].values, frame.r.values), strict=True))


def test_other_libraries_names(frame):
    last, usual = frame.t.values == LENGTH - 1, arrays(frame, "observations", "actions", "rewards")
    for marks in (
        {"truncated": last},
        {"episode_starts": np.roll(last, 1)},
        {"episode_id": frame.run},
    ):
        assert_true_steps(kqjax.read_log(arrays(frame, "obs", "Action", "reward") | marks))
    whole = usual | {"next_obs": frame[["after"]].values, "dones": last}
    assert warned("every 8 rows", whole).terminated.sum() == RUNS
    log = warned("at every timeout", whole | {"timeouts": last})
    assert_true_steps(log, RUNS * LENGTH)
    assert not log.terminated.any()
    warned("'masks', which may mark", usual | {"timeouts": last, "masks": ~last})
    assert_true_steps(warned("taken for resets", usual | {"terminals": 0 * last}))


def test_arrays_of_their_own_for_each_episode(frame, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for run, part in frame.groupby("run"):
            names = (f"{key}_{run}" for key in ("observations", "actions", "rewards"))
            file.update(arrays(part, *names) | {f"terminated_{run}": run == 3})
    log = kqjax.read_log(tmp_path / "a.h5")
    assert_true_steps(log, RUNS * (LENGTH - 1) + 1)
    assert log.terminated.sum() == 1


def test_files_folders_and_parquet(frame, tmp_path):
    for run, part in frame.groupby("run"):
        part[["u", "x", "r"] if run % 2 else ["x", "u", "r"]].to_csv(tmp_path / f"run{run}.csv")
    (tmp_path / "notes.txt").write_text("on Tuesday")
    log = kqjax.read_log(tmp_path, **NAMES)
    assert_true_steps(log)
    np.testing.assert_allclose(log.observations[log.starts, 0], np.arange(RUNS) % 3)
    assert_true_steps(kqjax.read_log([tmp_path / "run1.csv", tmp_path / "run2.csv"], **NAMES), 14)
    frame.set_index("run").to_parquet(tmp_path / "all.pq")
    assert_true_steps(kqjax.read_log(tmp_path / "all.pq", **NAMES, episode="run"))


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": " "}, {"sep": "\t"}])
def test_a_file_with_no_header(frame, style, tmp_path):
    frame[["run", "x", "u"]].to_csv(tmp_path / "a.csv", header=False, index=False, **style)
    names = {"observations": ["2"], "actions": ["3"], "episode": "1"}
    assert_true_steps(kqjax.read_log(tmp_path / "a.csv", **names, reward="-`3`"))
    with pytest.raises(kqjax.InputError, match="no header, so name its columns by their numbers"):
        kqjax.read_log(tmp_path / "a.csv", **NAMES | {"reward": "1"})


def test_rigs_that_take_turns(frame):
    assert_true_steps(
        kqjax.read_log(frame.sort_values(["t", "run"]), **NAMES, episode="run", time="t")
    )


def test_a_sensors_error_code(frame):
    frame.loc[[3, 20], "x"] = -999
    log = warned("is -999 in 2 row", frame, **NAMES, episode="run")
    assert_true_steps(log, RUNS * (LENGTH - 1) - 4)


def test_marks_that_were_not_named(frame):
    with warnings.catch_warnings(record=True, action="always") as said:
        kqjax.read_log(frame.assign(done=frame.t == 7).drop(columns="t"), **NAMES)
    assert [
        x
        for x in ("'run' looks like", "'done' looks like")
        if x not in " ".join(str(w.message) for w in said)
    ] == []
    shuffled = (
        frame.rename(columns={"after": "next_x"}).drop(columns="run").sample(frac=1, random_state=0)
    )
    assert_true_steps(warned("in no order", shuffled, **NAMES), RUNS * LENGTH)
    assert_true_steps(kqjax.read_log(shuffled.sort_index(), **NAMES))


def test_a_terminal_flag_on_the_final_states_own_row(frame):
    finals = frame[frame.t == LENGTH - 1].assign(
        x=frame.after, u=np.nan, r=np.nan, t=LENGTH, fell=1
    )
    both = pd.concat([frame.assign(fell=0), finals]).sort_values(["run", "t"])
    log = kqjax.read_log(both, **NAMES, episode="run", terminal="fell")
    assert_true_steps(log, RUNS * LENGTH)
    assert log.terminated.sum() == RUNS


def test_durations_as_pandas_writes_them(frame, tmp_path):
    one = frame.assign(x=np.arange(len(frame)) / 100, u=1 + frame.u * 1e-9).drop(columns="run")
    one["t"] = pd.to_timedelta(np.arange(len(one)) * 6, unit="h")
    one.to_csv(tmp_path / "a.csv")
    for source in (one, tmp_path / "a.csv"):
        assert_true_steps(kqjax.read_log(source, **NAMES, time="t"), len(one) - 1)


def test_modes_with_a_gap_are_told_of(frame):
    warned(
        "levels 0, 2, 3", frame.assign(u=np.resize([0, 2, 3], len(frame))), **NAMES, episode="run"
    )


def test_fit_lists_the_columns_and_a_command_that_reads_them(frame, command, tmp_path):
    titled = frame.drop(columns=["r", "after"]).rename(columns={"x": "x [m]", "u": "Valve"})
    (tmp_path / "a.csv").write_text("Rig 7\n\n" + titled.to_csv(index=False))
    out = command("fit", "a.csv")[0]
    assert "x [m]" in out and f"{frame.x.max():.4g}" in out
    flags = "--time t --episode run --actions Valve --observations 'x [m]' --track 'x [m]="
    assert out.splitlines()[-1].startswith(f"kqjax fit a.csv {flags}")


def test_a_log_does_not_change_with_the_arrays_that_it_was_read_from():
    names = ("observations", "actions", "rewards", "next_observations")
    arrays = dict(zip(names, np.random.default_rng(0).random((4, 50)), strict=True))
    log = kqjax.read_log(arrays)
    for name, x in arrays.items():
        assert not np.shares_memory(getattr(log, name), x)
