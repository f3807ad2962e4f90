"""Running an exported controller on simulated boards, with Debian's cross compilers."""

import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kqjax

HERE = Path(__file__).parent
STRICT = ["-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-Os"]


class Board(NamedTuple):
    prefix: str  # of its tools
    flags: str
    linking: str
    simulator: str
    tick: int  # in its ``unit``
    unit: str
    others: tuple[str, ...] = ()  # files that are linked before the controller

    @property
    def missing(self) -> list[str]:
        tools = (f"{self.prefix}gcc", f"{self.prefix}g++", self.simulator.split()[0])
        return [tool for tool in tools if not shutil.which(tool)]


BOARDS = {
    "ATmega328P": Board(
        "avr-", "-mmcu=atmega328p", "", "simavr -m atmega328p -f 16000000", 256, "cycles"
    ),
    # With -icount, an instruction takes a nanosecond, and this board's clock ticks every 40.
    "Cortex-M4": Board(
        "arm-none-eabi-",
        "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16",
        "-nostartfiles --specs=nano.specs -T cortex-m4.ld",
        "qemu-system-arm -M mps2-an386 -display none -nic none -semihosting -icount 0 -kernel",
        40,
        "instructions",
    ),
}


class Result(NamedTuple):
    actions: np.ndarray
    faults: np.ndarray
    work: np.ndarray  # for each action, in the board's unit
    flash: int  # the controller's, with the library routines that it brings in
    ram: int  # its own variables
    stack: int
    symbols: str  # of the whole program


def call(folder: Path, *words: str) -> str:
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=600)
    if done.returncode:
        raise RuntimeError(f"{words[0]} failed:\n{done.stderr}")
    return done.stdout + done.stderr


def run(board: Board, policy: kqjax.Policy, readings: np.ndarray, folder: Path) -> Result:
    """Compile as C99 and as C++, with warnings as errors, and call it on ``readings`` in order."""
    kqjax.save_policy(policy, folder / "controller.c")
    shutil.copy(HERE / "cortex-m4.ld", folder)
    bits = np.ascontiguousarray(readings, np.float32).view(np.uint32)
    rows = (f"{{{', '.join(f'{word}UL' for word in row)}}}," for row in bits)
    (folder / "readings.inc").write_text("\n".join(rows))
    gcc = [f"{board.prefix}gcc", *board.flags.split()]
    call(folder, *gcc, *STRICT, "-x", "c++", "-c", "controller.c", "-o", "unused.o")
    call(folder, *gcc, *STRICT, "-std=c99", "-pedantic", "-c", "controller.c")

    link = [*gcc, "-Os", "-w", "-I.", str(HERE / "harness.c"), *board.others]
    call(folder, *link, "controller.o", *board.linking.split(), "-lm", "-o", "whole.elf")
    (folder / "empty.c").write_text("int kqjax_control() { return 0; } void kqjax_reset() {}")
    call(folder, *link, "empty.c", *board.linking.split(), "-o", "empty.elf")

    def sizes(name: str) -> list[int]:
        return [int(x) for x in call(folder, f"{board.prefix}size", name).split()[6:9]]

    printed = call(folder, *board.simulator.split(), "whole.elf")
    words = np.array([int(x, 16) for x in re.findall(r"=([0-9a-f]{8})", printed)], np.uint32)
    table = words[:-1].reshape(len(readings), -1)
    return Result(
        actions=table[:, :-2].copy().view(np.float32),
        faults=table[:, -2] > 0,
        work=table[:, -1].astype(int) * board.tick,
        flash=sum(sizes("whole.elf")[:2]) - sum(sizes("empty.elf")[:2]),
        ram=sum(sizes("controller.o")[1:]),
        stack=int(words[-1]),
        symbols=call(folder, f"{board.prefix}nm", "whole.elf"),
    )
