"""What an exported C controller needs of a board: bounds for GCC with -Os, on AVR and Arm."""

from typing import NamedTuple

from kqjax.storage.export.tables import Tables

# Bytes of code, with the library routines that it brings in: for each kernel, and for angles.
_CODE, _ANGLE_CODE = {"actor": 4800, "matern": 4800, "gaussian": 6400}, 4400
_LOOP_CODE = 1400  # for integral action
_FRAMES = 200  # bytes of stack for the calls themselves, and for those routines


class Footprint(NamedTuple):
    """In bytes. The controller has no variables of its own."""

    tables: int
    largest_table: int
    flash: int  # tables and code
    memory: int  # the caller's struct
    stack: int

    def __str__(self) -> str:
        return (
            f"at most {self.flash} bytes of flash, of which {self.tables} are tables; "
            f"{self.memory} of RAM; and at most {self.stack} of stack"
        )


def footprint(tables: Tables) -> Footprint:
    n = tables.sizes
    sizes = [x.size * (2 if x.dtype.kind == "i" else 4) for x in tables.arrays.values()]
    floats = n["inputs"] + n["codes"]
    if tables.law == "gaussian":
        floats += n["atoms"] + (n["climbers"] + 2) * (3 * n["codes"] + 1) + n["codes"]
    else:
        floats += n["inputs"] + 2 * n["codes"]
    code = _CODE[tables.law] + _ANGLE_CODE * n["has_angles"] + _LOOP_CODE * bool(n["loops"])
    return Footprint(
        sum(sizes), max(sizes), sum(sizes) + code, 4 * n["memory"], 4 * floats + _FRAMES
    )
