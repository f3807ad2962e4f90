"""A formula means what arithmetic says, and any other text is refused with a message."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kqjax

LONGEST, DEEPEST = 1000, 32
VALUES = {"T": 2.0, "T (set) [°C]": -3.0, "a-b": 0.5, "a": 7.0, "min": 4.0, "3": 9.0}


def value(text):
    frame = pd.DataFrame(VALUES | {"level": [1.0, 2, 3], "pump": [0.1, 0.5, 0.2]})
    return kqjax.read_log(frame, observations=["level"], actions=["pump"], reward=text).rewards[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-T^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1-2-3", -4),
        ("8/2/2*3", 6),
        ("t (SET) [°c] − T", -5),
        ("`a-b` + `a`-1", 6.5),
        ("a-b", 0.5),
        ("-T²", -4),
        ("2⁻¹ * pi / pi", 0.5),
        ("min(min, 3) + `3`", 12),
        ("clip(a, 0, 1e0) + abs(-.5)", 1.5),
        ("wrap(2*pi + 1)", 1),
        ("-(T > 1) + (T <= 1)", -1),
    ],
)
def test_meanings(text, expected):
    np.testing.assert_allclose(value(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "no function '__import__'"),
        ("T.real", "cannot hold '.'"),
        ("2*a-b", "can be read as arithmetic too"),
        ("T a", "missing operator"),
        ("0,5*T", "decimal comma"),
        ("Tt + 1", "no column 'Tt'"),
        ("2 T", "missing operator"),
        ("max(1)", "takes 2 argument"),
        ("(T", "or bracket"),
        ("", "not arithmetic"),
        ("abs(" * (DEEPEST + 1) + "T" + ")" * (DEEPEST + 1), "nested too deeply"),
        ("-" * 900 + "T", "nested too deeply"),
        ("T+" * LONGEST + "T", "The limit is"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(kqjax.InputError, match=message):
        value(text)


def joined(parts):
    signs = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}

    def binary(sign, left, right):
        with np.errstate(all="ignore"):
            return f"({left[0]}) {sign} ({right[0]})", signs[sign](left[1], right[1])

    return st.builds(binary, st.sampled_from(list(signs)), parts, parts) | parts.map(
        lambda x: (f"-abs({x[0]})", -np.abs(x[1]))
    )


LEAVES = st.floats(0, 1e6).map(lambda x: (repr(x), x)) | st.sampled_from(
    [(f"`{name}`", x) for name, x in VALUES.items()]
)


@given(st.recursive(LEAVES, joined, max_leaves=8))
def test_any_tree_comes_back_from_its_text(pair):
    with contextlib.nullcontext() if np.isfinite(pair[1]) else pytest.raises(kqjax.InputError):
        assert value(pair[0]) == pair[1]


@settings(max_examples=400)
@given(
    st.text(max_size=30)
    | st.lists(st.sampled_from([*"T(),+-*/^<`1. ", "min", "1e999"])).map("".join)
)
def test_any_text_gives_a_number_or_a_message(text):
    with contextlib.suppress(kqjax.InputError):
        assert np.isfinite(value(text))


FRAME = pd.DataFrame(
    {"T": [1.0, 3, 1, 3], "SP": [2.0, 2, 5, 5], "u": [0.0, 4, 4, 0], "w": [1, 2, 3, 4]}
)


def test_tracking_builds_the_usual_cost_and_makes_the_set_point_an_input():
    names = {"observations": ["T"], "actions": ["u"]}
    log = kqjax.read_log(FRAME, **names, track={"T": "SP"}, effort=0.5, moves=0.25)
    assert log.observations.tolist() == [[1, 2], [3, 2], [1, 5]]
    assert log.rewards.tolist() == [-1, -1 - 2 - 1, -16 - 2]
    log = kqjax.read_log(FRAME, **names, track={"t": 3}, moves=0, reward="w")
    assert log.task.observations.names == ("T", "set point of T")
    assert (log.rewards.tolist(), log.goal.is_known) == ([1 - 4, 2, 3 - 4], False)
    with pytest.raises(kqjax.InputError, match="not finite in 2 row"):
        kqjax.read_log(FRAME, **names, reward="log(T - 2)")
    with pytest.raises(kqjax.InputError, match="say what the controller is for"):
        kqjax.read_log(FRAME, **names)
