"""Exported controllers on a simulated ATmega328P and a simulated Cortex-M4."""

import re

import controllers
import numpy as np
import pytest
from gymnasium.spaces import Box
from probes import TESTS

import kqjax
from benchmarks.support import boards

pytestmark = pytest.mark.slow

CASES = [(kind, name, None) for kind in controllers.KINDS for name in controllers.SPACES]
CASES += [("actor", "one", memory) for memory in controllers.MEMORIES]


@pytest.fixture(params=boards.BOARDS)
def board(request):
    return present(request.param)


def stated(policy, folder):
    """The bytes of flash, of tables and of stack, as the header gives them."""
    kqjax.save_policy(policy, folder / "stated.c")
    words = r"(\d+) bytes of flash, of which (\d+) are tables;.* (\d+) of stack"
    return [*map(int, re.search(words, (folder / "stated.h").read_text()).groups())]


def present(name):
    if missing := boards.BOARDS[name].missing:
        pytest.skip(f"the {name} needs {', '.join(missing)}")
    return boards.BOARDS[name]


@pytest.mark.parametrize(("kind", "name", "memory"), CASES)
def test_it_agrees_with_python_and_needs_no_more_than_it_states(
    board, kind, name, memory, tmp_path
):
    atoms = 8 if kind == "gaussian" else 24  # the search for the best action is slow to simulate
    policy = controllers.of_spaces(kind, name, atoms=atoms, memory=controllers.MEMORIES.get(memory))
    policy = controllers.with_a_loop(policy) if memory == "history" else policy
    flat = controllers.readings(policy, 60)
    if name != "mixed":
        flat[[15, 30, 45], -1] = np.nan, -np.inf, 1e20
    found = boards.run(board, policy, flat, tmp_path)
    controllers.assert_agree(found[:2], controllers.by_python(policy, flat))
    flash, tables, stack = stated(policy, tmp_path)
    assert tables / 2 < found.flash <= flash and 0 < found.stack <= stack
    assert found.ram == 0
    assert not re.search(r"__aeabi_(d|f2d)", found.symbols), "it computes in double"


@pytest.mark.parametrize(
    ("kind", "atoms", "message"),
    [("matern", 1500, "do not fit this AVR's flash"), ("gaussian", 500, "needs more RAM")],
)
def test_too_large_a_controller_stops_the_build(kind, atoms, message, tmp_path):
    policy = controllers.of_spaces(kind, "one", atoms=atoms)
    with pytest.raises(RuntimeError, match=message):
        boards.run(present("ATmega328P"), policy, controllers.readings(policy, 1), tmp_path)


def test_tables_that_others_push_beyond_64_kb_are_still_read(tmp_path):
    small = present("ATmega328P")
    large = {"flags": "-mmcu=atmega2560", "simulator": small.simulator.replace("328p", "2560")}
    for name in "ab":
        other = controllers.of_spaces("actor", "several", atoms=1600)
        kqjax.save_policy(other, tmp_path / f"{name}.c", name=name)
    board = small._replace(**large, others=("a.c", "b.c"))
    policy = controllers.of_spaces("actor", "one", atoms=24)
    flat = controllers.readings(policy, 20)
    found = boards.run(board, policy, flat, tmp_path)
    assert max(int(x, 16) for x in re.findall(r"(\w+) . centers", found.symbols)) > 2**16
    controllers.assert_agree(found[:2], controllers.by_python(policy, flat))


@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
def test_max_bytes_is_kept_to_on_the_board(board, command, tmp_path):
    kqjax.save_policy(controllers.of_spaces("actor", "one", atoms=200), "p.npz")
    assert "bytes of flash" in command("export", "p.npz", "p.c", "--max-bytes", 5600)[0]
    command("export", "p.npz", "small.npz", "--max-bytes", 5600)
    policy = kqjax.load_policy("small.npz")
    assert 5600 - 16 < stated(policy, tmp_path)[0] <= 5600
    assert boards.run(board, policy, controllers.readings(policy, 1), tmp_path).flash <= 5600


@pytest.mark.parametrize("memory", [None, {"changes": 1, "past_actions": 1, "hold": 3}])
def test_the_example_sketch_links(memory, tmp_path):
    """Against stand-ins for the few Arduino functions that it calls."""
    present("ATmega328P")
    box = Box(0, 100, (2,)), Box(0, 100, (1,))
    policy = controllers.of_boxes("actor", *box, memory=memory)
    policy = policy.replace(provenance=policy.provenance._replace(sample_time=2.0))
    kqjax.save_policy(policy, tmp_path / "controller.c")
    (tmp_path / "sketch.cpp").write_text(
        """enum { A0, OUTPUT, LED_BUILTIN, HIGH, LOW };
        volatile int pin;
        void pinMode(int, int) {}
        void digitalWrite(int, int x) { pin = x; }
        void analogWrite(int, int x) { pin = x; }
        int analogRead(int) { return pin; }
        unsigned long millis() { return pin; }
        #include "thermostat.ino"
        int main() { for (setup();;) loop(); }"""
    )
    flags = ["-mmcu=atmega328p", *boards.STRICT, "-I.", f"-I{TESTS.parent}/examples/thermostat"]
    boards.call(tmp_path, "avr-gcc", *flags, "-c", "controller.c")
    boards.call(tmp_path, "avr-g++", "-std=gnu++11", *flags, "sketch.cpp", "controller.o", "-lm")
    assert " T kqjax_control" in boards.call(tmp_path, "avr-nm", "a.out")
