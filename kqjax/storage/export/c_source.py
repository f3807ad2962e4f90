"""A policy as one C99 file and its header: declarations, tables, and this folder's ``.c`` files."""

import re
import textwrap
from importlib import resources

import numpy as np

from kqjax.core.errors import InputError
from kqjax.storage.export.footprint import footprint
from kqjax.storage.export.tables import Tables

BANNER = "/* A controller exported by kqjax."
_LARGEST_ON_AVR = 32_767  # bytes of one object

_DECLARATIONS = """\
{banner} It needs only libm, and allocates nothing.
 * It takes {needs}.
 *
{names}
 */
#ifndef {NAME}_H
#define {NAME}_H

#define {NAME}_OBSERVATIONS {observations}
#define {NAME}_ACTIONS {actions}
#define {NAME}_OBSERVATION_NAMES {{{observation_names}}}
#define {NAME}_ACTION_NAMES {{{action_names}}}
{sample_time}#define {NAME}_FLASH_BYTES {flash}L
#define {NAME}_STACK_BYTES {stack}L

#ifdef __cplusplus
extern "C" {{
#endif

{prototypes}

#ifdef __cplusplus
}}
#endif
#endif
"""
_FAULT = """\
/* Writes the action, and gives 0. For a reading that is not finite or is out of range, it writes
 * the fallback action and gives 1."""
_PROTOTYPES = {
    False: _FAULT
    + """ */
int {name}_control(const float *observation, float *action);

/* The same, with nothing given back. */
void {name}_act(const float *observation, float *action);
""",
    True: """\
#define {NAME}_HAS_MEMORY 1
typedef struct {{
    float values[{memory}];
}} {name}_memory;

/* Call this before the first step, and whenever the plant starts anew. */
void {name}_reset({name}_memory *memory);

"""
    + _FAULT
    + """ It then resets the memory too. Call it once for each sample. */
int {name}_control({name}_memory *memory, const float *observation, float *action);""",
}
_DEFINITIONS = {
    False: """\
int {name}_control(const float *observation, float *action)
{{
    return control(0, observation, action);
}}

void {name}_act(const float *observation, float *action)
{{
    (void){name}_control(observation, action);
}}
""",
    True: """\
void {name}_reset({name}_memory *memory)
{{
    memset(memory, 0, sizeof *memory);
}}

int {name}_control({name}_memory *memory, const float *observation, float *action)
{{
    return control(memory->values, observation, action);
}}
""",
}
_TAKE_OVER = "void {name}_take_over({name}_memory *memory, const float *action)"
_TAKE_OVER_PROTOTYPE = f"""

/* In place of the reset: go on from the actuators' present values, with no bump. */
{_TAKE_OVER};"""
_TAKE_OVER_DEFINITION = (
    _TAKE_OVER
    + """
{{
    {name}_reset(memory);
    memcpy(memory->values + INPUTS, action, CODES * sizeof *action);
    memory->values[INPUTS + CODES] = -1;
}}
"""
)
_LIMITS = """\
#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef __AVR__
#include <avr/io.h>
#if {beyond_avr} || {flash}L > FLASHEND + 1L
#error "This controller's tables do not fit this AVR's flash. Export it again with --max-bytes"
#elif {ram}L > RAMEND - RAMSTART + 1L
#error "This controller needs more RAM than this AVR has. Export it again with fewer --atoms"
#endif
#endif
#if defined(KQJAX_MAX_BYTES) && {flash}L > KQJAX_MAX_BYTES
#error "This controller's tables do not fit in KQJAX_MAX_BYTES. Export it again with --max-bytes"
#endif
"""


def header(tables: Tables, name: str) -> bytes:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"the name '{name}' must be a C identifier: letters, digits and _")
    needs, sizes = footprint(tables), tables.sizes
    t, seconds, lines = tables.arrays, tables.sample_time, []
    for i, label in enumerate(tables.names["observation"]):
        low, high = (t[end][t["source"] == i][0] for end in ("least", "greatest"))
        lines.append(f" * observation[{i}]: {_as_comment(label)}, sound from {low:g} to {high:g}")
    ends = (tables.actions.least, tables.actions.greatest, tables.actions.decode(t["fallback"]))
    for i, label in enumerate(tables.names["action"]):
        low, high, fallback = (x[i] + t["first_choice"][i] for x in ends)
        span = f"from {low:g} to {high:g}, and {fallback:g} after a fault"
        lines.append(f" * action[{i}]: {_as_comment(label)}, {span}")
    when = f"every {seconds:g} s" if seconds else "at the rate of the steps that it learned from"
    lines.append(f" * Call it {when}.")
    prototypes = _PROTOTYPES[sizes["memory"] > 0] + _TAKE_OVER_PROTOTYPE * bool(sizes["loops"])
    return _DECLARATIONS.format(
        banner=BANNER,
        needs=needs,
        names="\n".join(lines),
        NAME=name.upper(),
        observations=len(tables.names["observation"]),
        actions=sizes["outputs"],
        observation_names=", ".join(map(_as_literal, tables.names["observation"])),
        action_names=", ".join(map(_as_literal, tables.names["action"])),
        sample_time=f"#define {name.upper()}_SAMPLE_SECONDS {seconds:.6e}f\n" if seconds else "",
        flash=needs.flash,
        stack=needs.stack,
        prototypes=prototypes.format(name=name, NAME=name.upper(), memory=sizes["memory"]),
    ).encode("ascii")


def content(tables: Tables, name: str) -> bytes:
    """It repeats its header, and so compiles alone."""
    needs, stateful = footprint(tables), tables.sizes["memory"] > 0
    beyond_avr = needs.largest_table > _LARGEST_ON_AVR
    sizes = [f"#define {key.upper()} {n}" for key, n in tables.sizes.items()]
    parts = [
        header(tables, name).decode(),
        _LIMITS.format(
            beyond_avr=int(beyond_avr), flash=needs.flash, ram=needs.memory + needs.stack
        ),
        "\n".join([*sizes, ""]),
        _code("support"),
        *(_array(key, values) for key, values in tables.arrays.items()),
        _code(tables.law),
        _code("control"),
        _DEFINITIONS[stateful].format(name=name),
        *[_TAKE_OVER_DEFINITION.format(name=name)] * bool(tables.sizes["loops"]),
    ]
    return "\n".join(parts).encode("ascii")


def _code(name: str) -> str:
    return (resources.files(__package__) / f"{name}.c").read_text(encoding="ascii")


def _as_comment(name: str) -> str:
    """In quotes, with whatever could end a comment or a line written as its code point."""
    safe = (
        c if c.isascii() and c.isprintable() and c not in '*?\\"' else f"<U+{ord(c):04X}>"
        for c in name
    )
    return f'"{"".join(safe)}"'


def _as_literal(name: str) -> str:
    """A string of the name's bytes in UTF-8."""
    plain = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in '?\\"' else f"\\{byte:03o}"
        for byte in name.encode(errors="replace")
    )
    return f'"{"".join(plain)}"'


def _array(name: str, values: np.ndarray) -> str:
    whole = values.dtype.kind == "i"

    def row(numbers: np.ndarray) -> str:
        return ", ".join(str(x) if whole else f"{np.float32(x):.8e}f" for x in numbers)

    rows = [row(values)] if values.ndim == 1 else [f"{{{row(x)}}}," for x in values]
    body = "\n".join(
        textwrap.fill(
            x, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
        for x in rows
    )
    shape = "".join(f"[{n}]" for n in values.shape)
    kind = "uint16_t" if whole else "float"
    return f"static const {kind} {name}{shape} IN_FLASH = {{\n{body}\n}};\n"
