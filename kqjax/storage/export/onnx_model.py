"""A policy as an ONNX model, from ``observation`` [batch, n] to ``action`` [batch, k].

A second output, ``fault``, tells where the action is the fallback. A policy with memory also takes
``memory``, and gives ``next_memory``.
"""

from __future__ import annotations

import functools
import itertools
import json
from typing import Any

import numpy as np

from kqjax.core.errors import optional
from kqjax.storage.export.tables import CHOICE, COSINE, SINE, Tables

_OPSET, _IR_VERSION = 17, 8  # old enough for most runtimes


class _Graph:
    """``graph.Add(x, y)`` adds that node. Arguments are nodes' outputs, or constants."""

    def __init__(self) -> None:
        self.onnx = optional("onnx", "onnx")
        self.nodes: list[Any] = []
        self.constants: dict[Any, Any] = {}

    def __getattr__(self, operator: str) -> Any:
        return functools.partial(self.node, operator)

    def node(self, operator: str, *inputs: Any, outputs: int = 1, **attributes: Any) -> _Value:
        """Gives the last output."""
        names = [f"{operator}{len(self.nodes)}_{i}" for i in range(outputs)]
        given = [x.name if isinstance(x, _Value) else self._constant(x) for x in inputs]
        self.nodes.append(self.onnx.helper.make_node(operator, given, names, **attributes))
        return _Value(self, names[-1])

    def total(self, x: _Value, axis: int, keep: bool = False) -> _Value:
        return self.ReduceSum(x, [axis], keepdims=int(keep))

    def part(self, x: _Value, start: int, end: int) -> _Value:
        return self.Slice(x, [start], [end], [1])

    def number(self, flags: _Value) -> _Value:
        return self.Cast(flags, to=1)

    def everywhere(self, flags: _Value) -> _Value:
        """Whether all of a row's ``flags`` are set, as [batch, 1]."""
        return self.Less(self.total(self.number(self.Not(flags)), 1, keep=True), 0.5)

    def clip(self, x: _Value, low: Any, high: Any) -> _Value:
        return self.Min(self.Max(x, low), high)

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        array = array.astype({"f": np.float32, "i": np.int64, "b": bool}[array.dtype.kind])
        key = (array.dtype.kind, array.shape, array.tobytes())
        if key not in self.constants:
            self.constants[key] = self.onnx.numpy_helper.from_array(
                array, f"table{len(self.constants)}"
            )
        return self.constants[key].name


class _Value:
    __array_ufunc__ = None

    def __init__(self, graph: _Graph, name: str) -> None:
        self.graph, self.name = graph, name

    def __add__(self, other: Any) -> _Value:
        return self.graph.Add(self, other)

    def __sub__(self, other: Any) -> _Value:
        return self.graph.Sub(self, other)

    def __mul__(self, other: Any) -> _Value:
        return self.graph.Mul(self, other)

    def __truediv__(self, other: Any) -> _Value:
        return self.graph.Div(self, other)


def content(tables: Tables) -> bytes:
    """As in control.c."""
    g, t, n = _Graph(), tables.arrays, tables.sizes
    x, sound = _sensed(g, tables)
    if n["memory"]:
        x = _recalled(g, tables, x)
    if n["loops"]:
        wanted = g.clip(g.Gather(x, t["loop_set_points"], axis=1), t["loop_low"], t["loop_high"])
        places = np.eye(n["inputs"])[t["loop_set_points"]]
        x = g.Where(places.any(axis=0), g.MatMul(wanted + _remembered(g, tables)[3], places), x)
    raw = {"actor": _actor, "gaussian": _gaussian, "matern": _matern}[tables.law](g, tables, x)
    sound = g.And(sound, g.everywhere(g.Less(g.Abs(raw), np.inf)))
    spans = [
        (first, first + max(count, 1))
        for first, count in zip(t["first_of"], t["count_of"], strict=True)
    ]
    code = g.Concat(*(g.Hardmax(g.part(raw, *span), axis=1) for span in spans), axis=1)
    code = g.Where(tables.actions.hot, code, g.clip(raw, t["low"], t["high"]))
    results = {}
    if n["memory"]:
        calls, rest = _remembered(g, tables)[2], []
        holding = g.And(g.Greater(calls, 0.0), g.Less(calls, float(n["hold"])))
        held = _Value(g, "memory") + np.eye(n["memory"])[n["inputs"] + n["codes"]]
        if n["loops"]:
            code, *rest = _in_loops(g, tables, x, code)
            sound = g.And(sound, g.everywhere(g.Less(g.Abs(rest[1]), np.inf)))
        memory = g.Where(holding, held, g.Concat(x, code, calls * 0.0 + 1.0, *rest, axis=1))
        code = g.part(memory, n["inputs"], n["inputs"] + n["codes"])
        results["next_memory"] = g.Where(sound, memory, 0.0)
    code, columns = g.Where(sound, code, t["fallback"]), []
    for span, count, first in zip(spans, t["count_of"], t["first_choice"], strict=True):
        part = g.part(code, *span)
        columns.append(g.number(g.ArgMax(part, axis=1)) + first if count else part)
    results = {"action": g.Concat(*columns, axis=1), "fault": g.Not(sound)} | results
    for name, value in results.items():
        g.Identity(value)
        g.nodes[-1].output[0] = name

    helper, types = g.onnx.helper, g.onnx.TensorProto
    widths = {name: len(labels) for name, labels in tables.names.items()} | {"fault": 1}
    ends = [
        [
            helper.make_tensor_value_info(
                name,
                types.BOOL if name == "fault" else types.FLOAT,
                ["batch", widths.get(name, n["memory"])],
            )
            for name in names
        ]
        for names in (["observation", *["memory"] * bool(n["memory"])], results)
    ]
    model = helper.make_model(
        helper.make_graph(g.nodes, "policy", *ends, list(g.constants.values())),
        producer_name="kqjax",
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
    )
    about = {**tables.names, "sample_time": tables.sample_time}
    helper.set_model_props(model, {name: json.dumps(x) for name, x in about.items()})
    return model.SerializeToString()


def _sensed(g: _Graph, tables: Tables) -> tuple[_Value, _Value]:
    """The inputs that come from the newest reading, and whether it is sound."""
    t, kind = tables.arrays, tables.arrays["kind"]
    x = g.Gather(_Value(g, "observation"), t["source"], axis=1)
    within = g.And(g.GreaterOrEqual(x, t["least"]), g.LessOrEqual(x, t["greatest"]))
    sound = g.everywhere(g.And(within, g.Or(kind != CHOICE, g.Equal(g.Round(x), x))))
    x = g.Where(sound, x, 0.0)  # so that no search runs on NaN
    made = {
        CHOICE: lambda: g.number(g.Equal(x, t["choice"])),
        COSINE: lambda: g.Cos(x * t["choice"]),
        SINE: lambda: g.Sin(x * t["choice"]),
    }
    inputs = x
    for which in made.keys() & set(kind):
        inputs = g.Where(kind == which, made[which](), inputs)
    return inputs, sound


def _remembered(g: _Graph, tables: Tables) -> list[_Value]:
    """The last observation and action, the calls since then, the sums of errors, and offsets."""
    n = tables.sizes
    ends = [*np.cumsum([0, n["inputs"], n["codes"], 1, n["loops"]]), n["memory"]]
    return [g.part(_Value(g, "memory"), *span) for span in itertools.pairwise(ends)]


def _in_loops(g: _Graph, tables: Tables, x: _Value, code: _Value) -> list[_Value]:
    """The action with its offsets, and the next sums and offsets."""
    t, (_, last, calls, sums, offsets) = tables.arrays, _remembered(g, tables)
    offsets = g.Where(g.Less(calls, 0.0), last - code, offsets * (1 - t["loop_rate"].mean()))
    code, near = g.clip(code + offsets, t["low"], t["high"]), (t["high"] - t["low"]) / 1000
    at_limits = g.Or(g.LessOrEqual(code, t["low"] + near), g.GreaterOrEqual(code, t["high"] - near))
    wanted, reading = (g.Gather(x, t[f"loop_{k}"], axis=1) for k in ("set_points", "readings"))
    most, limit = t["loop_largest_error"], t["loop_largest_sum"]
    step = g.clip(wanted - sums - reading, -most, most) * t["loop_rate"]
    stays = g.And(g.everywhere(at_limits), g.GreaterOrEqual(step * sums, 0.0))
    return [code, g.Where(stays, sums, g.clip(sums + step, -limit, limit)), offsets]


def _recalled(g: _Graph, tables: Tables, now: _Value) -> _Value:
    """The whole observation, from the newest inputs and the memory."""
    n, memory = tables.sizes, _Value(g, "memory")
    size, edge, end = n["sensed"], n["sensed"] * (1 + n["changes"]), n["inputs"]
    if end == size:
        return now
    changes = g.Concat(now - g.part(memory, 0, size), g.part(memory, size, edge), axis=1)
    actions = g.Concat(_remembered(g, tables)[1], g.part(memory, edge, end), axis=1)
    past = g.Concat(g.part(changes, 0, edge - size), g.part(actions, 0, end - edge), axis=1)
    _, last, calls, *_ = _remembered(g, tables)
    places = np.tile(np.eye(n["codes"]), (end - edge) // n["codes"])
    before = g.Where(g.Less(calls, 0.0), last, tables.arrays["rest"])
    at_rest = g.MatMul(before, np.pad(places, ((0, 0), (edge - size, 0))))
    return g.Concat(now, g.Where(g.Greater(calls, 0.0), past, at_rest), axis=1)


def _actor(g: _Graph, tables: Tables, x: _Value) -> _Value:
    """As in actor.c."""
    t, n, centered = tables.arrays, tables.sizes, x - tables.arrays["offset"]
    z = g.Reshape(g.MatMul(centered, t["projections"].T), [-1, n["heads"], n["dimensions"]])
    heads = np.searchsorted(t["head_ends"], np.arange(n["atoms"]), side="right")
    offsets = g.Gather(z, heads, axis=1) - t["centers"]
    square = g.total(offsets * offsets, 2)
    if n["is_matern"]:
        r = g.Sqrt(square * 3.0)
        row = (r + 1.0) * g.Exp(g.Neg(r))
    else:
        row = g.Reciprocal(square + 1.0)
    u = g.MatMul(row, t["weights"]) + g.MatMul(centered, t["slopes"].T) + t["bias"]
    a = g.clip(
        (g.Tanh(u) if n["is_squashed"] else u) * t["half"] + t["middle"], t["low"], t["high"]
    )
    is_score = g.Or(tables.actions.hot, g.Not(g.Less(g.Abs(u), np.inf)))
    return g.Where(is_score, u, _snap(g, tables, a))


def _matern(g: _Graph, tables: Tables, x: _Value) -> _Value:
    """As in matern.c."""
    t, centered = tables.arrays, x - tables.arrays["offset"]
    offsets = g.Unsqueeze(g.MatMul(centered, t["transform"]), [1]) - t["centers"]
    r = g.Sqrt(g.total(offsets * offsets, 2))
    row = (r + 1.0) * g.Exp(g.Neg(r))
    slope, curvature = g.MatMul(row, t["slopes"]), g.MatMul(row, t["curvatures"])
    top = slope * t["bandwidth"] / (curvature * -2.0) + t["middle"]
    end = g.Where(g.Less(slope, 0.0), t["low"], t["high"])
    end = g.Where(g.Equal(g.Abs(slope) + g.Abs(curvature), 0.0), t["middle"], end)
    a = g.Where(g.Less(curvature, 0.0), g.clip(top, t["low"], t["high"]), end)
    is_score = g.Or(tables.actions.hot, g.Not(g.Less(g.Abs(slope), np.inf)))
    return g.Where(is_score, slope / t["bandwidth"], _snap(g, tables, a))


def _gaussian(g: _Graph, tables: Tables, x: _Value) -> _Value:
    """As in gaussian.c, with all climbers at once: points are [batch, climbers, code]."""
    t, sizes = tables.arrays, tables.sizes
    offsets = (g.Unsqueeze(x, [1]) - t["centers"]) * t["scale"]
    amplitudes = g.Exp(g.total(offsets * offsets, 2) * -0.5) * t["weights"]
    on_grid = np.exp(
        -0.5 * (((t["atom_actions"][:, None] - t["grid"]) / t["bandwidth"]) ** 2).sum(2)
    )
    leaders = g.TopK(g.MatMul(amplitudes, on_grid), [sizes["climbers"]], outputs=2, axis=1)

    def measure(a: _Value) -> list[_Value]:
        z = g.Sub(t["atom_actions"], g.Unsqueeze(a, [2])) / t["bandwidth"]
        terms = g.Exp(g.total(z * z, 3, keep=True) * -0.5) * g.Unsqueeze(amplitudes, [1, 3])
        return [a, *(g.total(x, 2) for x in (terms, terms * z, terms * (z * z - 1.0)))]

    point, reach = measure(g.Gather(t["grid"], leaders, axis=0)), g.Identity(0.5)
    for _ in range(sizes["steps"]):
        a, value, slope, curvature = point
        move = g.Where(g.Less(curvature, 0.0), g.Neg(slope) / curvature, g.Sign(slope) * reach)
        move = g.Where(t["is_fixed"] > 0, 0.0, g.clip(move, g.Neg(reach), reach))
        trial = measure(g.clip(a + move * t["bandwidth"], t["low"], t["high"]))
        gained = g.Greater(trial[1], value)
        shorter = g.ReduceMax(g.Abs(trial[0] - a) / t["bandwidth"], axes=[2]) * 0.5
        point = [g.Where(gained, new, old) for new, old in zip(trial, point, strict=True)]
        reach = g.Where(gained, reach, shorter)
    a, value = measure(_snap(g, tables, point[0]))[:2]
    return g.total(a * g.Hardmax(value, axis=1), 1)


def _snap(g: _Graph, tables: Tables, a: _Value) -> _Value:
    return g.Where(tables.actions.whole, g.Round(a), a)
