"""However a log was saved, it gives the clean file's transitions, or a message with the cause."""

import re

import gymnasium
import h5py
import minari
import numpy as np
import pandas as pd
import pytest
from minari.data_collector import EpisodeBuffer

import kqjax

CLEAN = """\
time,run,Angle [°],force (N),score,fell
0.0,1,1200.5,0.25,-1.5,0
0.1,1,1.25,-0.5,-2,0
0.2,1,1.5,0.75,-3,1
0.0,2,2.5,0.5,-4,0
0.1,2,2.75,-0.25,-5,0
0.2,2,3,0.125,-6,0
"""
LINES = CLEAN.splitlines()
NAMES = {"observations": ["Angle [°]"], "actions": ["force (N)"], "reward": "score"}
ALL = NAMES | {"episode": "run", "time": "time", "terminal": "fell"}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, names=ALL, **more):
        path = tmp_path / "my log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return kqjax.read_log(path, **names | more)

    return read


def rows(log):
    parts = (log.observations, log.actions, log.rewards, log.next_observations, log.terminated)
    return np.column_stack(parts).tolist()


EXPECTED = [
    [1200.5, 0.25, -1.5, 1.25, 0],
    [1.25, -0.5, -2, 1.5, 0],
    [1.5, 0.75, -3, 1.5, 1],
    [2.5, 0.5, -4, 2.75, 0],
    [2.75, -0.25, -5, 3, 0],
]
SPELLINGS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "newest first": "\n".join([LINES[0], *LINES[:0:-1]]),
    "old mac": CLEAN.replace("\n", "\r"),
    "double-spaced": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1200", "1.200"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "title": f'sep=,\nRig 7,"score, and more",,\n\n{CLEAN}',
    "units": CLEAN.replace("fell\n", "fell\ns,,deg,N,points,\n"),
    "empty rows": CLEAN.replace("-2,0\n", "-2,0\n\n,,,,,\n") + "\n\n",
    "case and spaces": CLEAN.upper().replace(",", " , "),
    "numpy's header": f"# {CLEAN}",
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "totals": CLEAN + "Total,,1211.5,0.875,-21.5,1\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "words": CLEAN.replace(",0\n", ",FALSE\n").replace(",1\n", ",TRUE\n"),
    "dates": re.sub(r"(?m)^0\.", "2026-03-01 12:00:0", CLEAN),
    "day first": re.sub(r"(?m)^0\.", "02.03.2026 12:00:0", CLEAN),
    "clock": re.sub(r"(?m)^0,", "12:00:00,", GERMAN),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(read, name):
    log = read(SPELLINGS[name])
    assert rows(log) == EXPECTED
    assert log.starts.tolist() == [1, 0, 0, 1, 0]


def test_a_code_page_and_a_data_frame(read, tmp_path):
    assert rows(read(CLEAN.encode("cp1252"), encoding="cp1252")) == EXPECTED
    read(CLEAN)
    assert rows(kqjax.read_log(pd.read_csv(tmp_path / "my log.csv"), **ALL)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 1, is not UTF-8 .* --encoding"),
        (CLEAN.replace("score", "scores"), "no column 'score'. Did you mean 'scores'"),
        (CLEAN.replace("fell", "score"), "2 columns called 'score'"),
        (CLEAN.replace("2.75", "2.7s"), r"line 6, column 'Angle \[°\]': '2.7s' is not a number"),
        (CLEAN.replace("2.75", "2,75"), "line 6, has 7 cells"),
        (GERMAN.replace("2,75", "2.75"), "both decimal marks"),
        (LINES[0].replace(",", ";") + "\n0;1;1,200;1;1;0\n1;1;1;1;1;0", "decimals or thousands"),
        (CLEAN.replace("-3,1", "-3,maybe"), "line 4, column 'fell': 'maybe'"),
        (re.sub(r"(?m)^0\.\d", "0", CLEAN), "time does not advance"),
        (LINES[0], "no rows"),
        ("", "is empty"),
        (b"PK\x03\x04", "cannot read .*my log.csv"),
    ],
)
def test_unclear_files(read, content, message):
    with pytest.raises(kqjax.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("change", "names", "lost", "cause"),
    [
        (lambda x: x.replace("4.0,4,", "4.0,#N/A,"), {}, [3, 4], "missing value"),
        (lambda x: x.replace("4.0,4,0.5,1", "4.0,4,0.5,"), {}, [4], "missing value"),
        (lambda x: x.replace("4.0,4,0.5,1", "4.0,4"), {}, [3, 4], "missing value"),
        (lambda x: x.replace("4.0,4,0.5,1\n", ""), {"time": "n"}, [3, 4], "time jumps"),
        (lambda x: x.replace("4.0,4,0.5,1", ""), {}, [3, 4], "empty row follows"),
        (lambda x: x.replace("4.0,4,0.5,1", "n,x,u,r"), {}, [3, 4], "text between rows"),
    ],
)
def test_a_gap_joins_no_rows_and_is_counted(read, change, names, lost, cause):
    text = "n,x,u,r\n" + "".join(f"{i}.0,{i},{i / 8},1\n" for i in range(9))
    log = read(change(text), {"observations": "x", "actions": "u", "reward": "r"} | names)
    assert log.observations[:, 0].tolist() == [i for i in range(8) if i not in lost]
    assert (log.next_observations == log.observations + 1).all()
    assert log.left_out[cause] >= 1
    assert cause in str(log)


def test_a_log_past_the_limit_is_refused(read):
    with pytest.raises(kqjax.InputError, match="The limit is 5,000,000 rows"):
        read(CLEAN + "1,1,1,1,1,0\n" * 5_001_000)


D4RL = {
    "observations": np.array([[1200.5], [1.25], [1.5], [2.5], [2.75], [3]]),
    "actions": np.array([[0.25], [-0.5], [0.75], [0.5], [-0.25], [0.125]]),
    "rewards": np.array([[-1.5], [-2], [-3], [-4], [-5], [-6]]),
    "terminals": np.arange(6) == 2,
}


def test_the_d4rl_layout(tmp_path):
    np.savez(tmp_path / "a.npz", **D4RL)
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update(D4RL | {"timeouts": np.arange(6) == 0, "infos/goal": np.zeros(6)})
    assert rows(kqjax.read_log(tmp_path / "a.npz")) == EXPECTED
    assert rows(kqjax.read_log(tmp_path / "a.hdf5")) == EXPECTED[1:]
    with pytest.raises(kqjax.InputError, match="cannot be told apart"):
        kqjax.read_log({name: D4RL[name] for name in ("observations", "actions", "rewards")})


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    episodes = [
        EpisodeBuffer(
            observations=np.float32(obs)[:, None],
            actions=D4RL["actions"][span].astype(np.float32),
            rewards=D4RL["rewards"][span, 0].tolist(),
            terminations=D4RL["terminals"][span].tolist(),
            truncations=[False] * (len(obs) - 1),
        )
        for obs, span in (([1200.5, 1.25, 1.5, 1.5], np.s_[:3]), ([2.5, 2.75, 3], np.s_[3:5]))
    ]
    box = gymnasium.spaces.Box(-2000, 2000, (1,))
    dataset = minari.create_dataset_from_buffers(
        "rig-v0", episodes, observation_space=box, action_space=box
    )
    for source in (dataset, "minari:rig-v0", tmp_path / "rig-v0"):
        assert rows(kqjax.read_log(source)) == EXPECTED
    with pytest.raises(kqjax.InputError, match="but the data set has"):
        kqjax.read_log(dataset, action_space=gymnasium.spaces.Box(-1, 1, (1,)))
