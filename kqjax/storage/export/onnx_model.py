"""A policy as an ONNX model, from ``observation`` [batch, n] to ``action`` [batch, k]."""

from __future__ import annotations

import functools
import json
from typing import Any

import numpy as np

from kqjax.core.errors import optional
from kqjax.storage.export.tables import Tables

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
    g, t = _Graph(), tables.arrays
    spread = g.Gather(_Value(g, "observation"), t["source"], axis=1)
    x = g.Where(t["is_choice"] > 0, g.Cast(g.Equal(spread, t["choice"]), to=1), spread)
    code = {"gaussian": _gaussian, "matern": _matern}[tables.kernel](g, tables, x)
    columns = []
    for first, count, number in zip(t["first_of"], t["count_of"], t["first_choice"], strict=True):
        part = g.Slice(code, [first], [first + max(count, 1)], [1])
        columns.append(g.Cast(g.ArgMax(part, axis=1), to=1) + number if count else part)
    g.Concat(*columns, axis=1)
    g.nodes[-1].output[0] = "action"

    helper = g.onnx.helper
    ends = [
        [helper.make_tensor_value_info(name, g.onnx.TensorProto.FLOAT, ["batch", len(labels)])]
        for name, labels in tables.names.items()
    ]
    model = helper.make_model(
        helper.make_graph(g.nodes, "policy", *ends, list(g.constants.values())),
        producer_name="kqjax",
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
    )
    helper.set_model_props(model, {name: json.dumps(x) for name, x in tables.names.items()})
    return model.SerializeToString()


def _matern(g: _Graph, tables: Tables, x: _Value) -> _Value:
    """As in matern.c."""
    t = tables.arrays
    offsets = g.Unsqueeze(g.MatMul(x - t["offset"], t["transform"]), [1]) - t["centers"]
    r = g.Sqrt(g.total(offsets * offsets, 2) * 3.0)
    row = (r + 1.0) * g.Exp(g.Neg(r))
    slope, curvature = g.MatMul(row, t["slopes"]), g.MatMul(row, t["curvatures"])
    top = slope * t["bandwidth"] / (curvature * -2.0) + t["middle"]
    end = g.Where(g.Less(slope, 0.0), t["low"], t["high"])
    end = g.Where(g.Equal(g.Abs(slope) + g.Abs(curvature), 0.0), t["middle"], end)
    a = g.Where(g.Less(curvature, 0.0), g.clip(top, t["low"], t["high"]), end)
    return g.Where(tables.actions.hot, slope / t["bandwidth"], _snap(g, tables, a))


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
