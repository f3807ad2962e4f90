"""A log is a time series: in order, at one rate, and without its bad readings."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import kqjax

GOAL = {"observations": ["level"], "actions": ["pump"], "track": {"level": 2}}
pytestmark = pytest.mark.filterwarnings("error::kqjax.TrainingWarning")


def tank(steps=(2.0,) * 300):
    pump = np.repeat(np.random.default_rng(0).uniform(0, 10, len(steps) // 20), 20).round(2)
    level = [1.0]
    for flow, step in zip(pump[:-1], steps, strict=False):
        level.append(0.4 * flow + (level[-1] - 0.4 * flow) * np.exp(-step / 50))
    time = np.cumsum([0, *steps[:-1]])
    return pd.DataFrame({"time": time, "level": np.round(level, 4), "pump": pump})


def stamped(frame, layout=None, start="2026-05-20 11:55"):
    dates = pd.Timestamp(start) + pd.to_timedelta(frame.time, unit="s")
    return frame.assign(time=dates.dt.strftime(layout) if layout else dates)


def steps(log):
    return np.c_[log.observations[:, 0], log.actions, log.next_observations[:, 0]].tolist()


def clean(lost=()):
    rows = np.c_[tank()[["level", "pump"]][:-1], tank().level[1:]]
    return np.delete(rows, list(lost), axis=0).tolist()


def saved(frame, folder, name="log.csv"):
    frame.to_csv(folder / name, index=False)
    return folder / name


LAYOUTS = {
    "newest first": lambda x: stamped(x, "%Y-%m-%dT%H:%M:%SZ")[::-1],
    "shuffled": lambda x: x.sample(frac=1, random_state=0),
    "a late row": lambda x: x.iloc[[*range(50), 51, 52, 50, *range(53, 300)]],
    "across noon": lambda x: stamped(x, "%m/%d/%Y %I:%M:%S %p"),
    "month by name": lambda x: stamped(x, "%d-%b-%y %H:%M:%S"),
    "day first, across midnight": lambda x: stamped(x, "%d/%m/%Y %H:%M:%S", "2026-05-20 23:55"),
    "a clock across midnight": lambda x: stamped(x, "%H:%M:%S", "2026-05-20 23:55")[::-1],
    "milliseconds": lambda x: x.assign(time=1000 * x.time).rename(columns={"time": "Time (ms)"}),
    "units": lambda x: x.assign(level=x.level.map("{} m".format), pump=x.pump.map("{}%".format)),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_time_need_not_be_named(name, tmp_path):
    log = kqjax.read_log(saved(LAYOUTS[name](tank()), tmp_path), **GOAL)
    assert (steps(log), log.sample_time) == (clean(), 2)


def test_workbooks_matlab_an_index_and_numbers_as_labels(tmp_path):
    stamped(tank()).to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    savemat(tmp_path / "a.mat", {"gain": 3} | {k: x.to_numpy() for k, x in tank().items()})
    indexed = stamped(tank()).set_index("time").rename_axis(None)[::-1]
    for source in (tmp_path / "a.xlsx", tmp_path / "a.mat", indexed):
        log = kqjax.read_log(source, **GOAL)
        assert (steps(log), log.sample_time) == (clean(), 2)
    numbered = pd.DataFrame(tank().to_numpy())
    log = kqjax.read_log(numbered, time=0, observations=[1], actions=[2], track={1: 2})
    assert steps(log) == clean()


def test_a_switch_is_0_or_1(tmp_path):
    on = tank().pump > 5
    for column in (on, on.map({True: "ON", False: "OFF"})):
        log = kqjax.read_log(saved(tank().assign(pump=column), tmp_path), **GOAL)
        assert log.actions.ravel().tolist() == on[:-1].astype(int).tolist()


@pytest.mark.parametrize(
    "parts",
    [
        [tank(), tank((10.0,) * 40)],
        [tank(), tank((2.4,) * 100)],
        [tank((2.0,) * 280 + (10.0,) * 20)],
        [tank(np.random.default_rng(0).uniform(1.4, 2.6, 300))],
    ],
)
def test_rates_are_never_mixed(parts):
    with pytest.raises(kqjax.InputError, match="not at one rate: they are from"):
        kqjax.read_log(parts, **GOAL)
    assert kqjax.read_log(parts, **GOAL, time=False).sample_time is None


def test_jitter_and_lost_rows_are_no_other_rate():
    frame = tank().assign(time=tank().time + np.random.default_rng(0).normal(0, 0.03, 300))
    assert steps(kqjax.read_log(frame.drop([9, 70]), **GOAL)) == clean([8, 9, 69, 70])


@pytest.mark.parametrize(
    ("column", "cell", "lost", "message"),
    [
        ("level", "I/O Timeout", [89, 90], "status word"),
        ("level", 9.9e37, [89, 90], "error code"),
        ("level", 85.0, [89, 90], "far from its other values"),
        ("level", 0.0, [89, 90], "lone wild reading"),
        ("pump", -999, [90], "error code"),
        ("pump", 700, [90], "lone wild reading"),
        ("air", -127, [90], "error code"),
        ("level quality", "Bad", [89, 90], "flags 1 reading"),
    ],
)
def test_bad_readings_are_left_out(column, cell, lost, message, tmp_path):
    frame = tank().assign(air=20 + np.sin(np.arange(300) / 9), **{"level quality": "Good"})
    frame = frame.astype(object)
    frame.loc[90, column] = cell
    with pytest.warns(kqjax.TrainingWarning, match=message):
        log = kqjax.read_log(saved(frame, tmp_path), **GOAL, reward="air > 0")
    assert steps(log) == clean(lost)


def test_padding_is_no_data():
    padded = tank().reindex(range(500), fill_value=0)
    arrays = {"obs": padded[["level"]], "actions": padded[["pump"]], "rewards": -padded.level}
    for source, names in ((padded, GOAL), (arrays | {"timeouts": np.zeros(500)}, {})):
        with pytest.warns(kqjax.TrainingWarning, match="last 200 rows are all zero"):
            assert steps(kqjax.read_log(source, **names)) == clean()


def test_the_answer_to_a_set_points_step_is_no_reset():
    wanted, level, rng = np.repeat([1.0, 3, 2, 4, 1], 100), [1.0], np.random.default_rng(0)
    for goal in wanted[:-1]:
        level.append(level[-1] + 0.7 * (goal - level[-1]) + 0.001 * rng.normal())
    frame = pd.DataFrame({"level": level, "goal": wanted, "pump": wanted - level})
    assert len(kqjax.read_log(frame, **GOAL | {"track": {"level": "goal"}})) == 499


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (tank().melt("time"), "a row for each tag"),
        (tank().assign(level=["1 m", "80 cm"] * 150), "not in the unit"),
        (stamped(tank(), "%d/%m/%Y %H:%M:%S", "2026-05-03 23:55"), "day and month"),
    ],
)
def test_unclear_layouts_are_named(frame, message, tmp_path):
    with pytest.raises(kqjax.InputError, match=message):
        kqjax.read_log(saved(frame, tmp_path), **GOAL)


def test_a_column_does_not_hide_a_constant():
    with pytest.raises(kqjax.InputError, match="'pi' is a column's name"):
        kqjax.read_log(tank().assign(pi=7.0), **GOAL, reward="2 * pi")
    log = kqjax.read_log(tank().assign(PI=7.0), **GOAL | {"track": {}}, reward="PI + 3")
    np.testing.assert_allclose(log.rewards, 10)


def test_the_suggested_command_tracks_no_counter(command, tmp_path):
    frame = tank().assign(target=np.repeat([1, 2], 150)).rename_axis("Index").reset_index()
    suggested = command("fit", saved(frame, tmp_path))[0].splitlines()[-1]
    assert suggested.endswith(
        "--time time --actions pump --observations level --track level=target"
    )


def test_an_empty_column_is_named():
    frame = pd.DataFrame({"x": [1.0, 2, 3], "y": np.nan, "u": [0.1, 0.5, 0.2]})
    with pytest.raises(kqjax.InputError, match="'y' holds no numbers"):
        kqjax.read_log(frame, observations=["x", "y"], actions=["u"], reward="-x")
