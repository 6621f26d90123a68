"""A layer that repeats a recorded list of tensor operations in NumPy. It holds no code.

Operations have the names and arguments of PyTorch's ATen. They were recorded on ROWS inputs.
"""

from __future__ import annotations

import json
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

ROWS = 64


def _normal(x: np.ndarray, mean: Any, variance: Any, weight: Any, bias: Any, eps: float) -> Any:
    scaled = (x - mean) / np.sqrt(variance + eps)
    return [scaled * (1 if weight is None else weight) + (0 if bias is None else bias)]


def _layer_norm(x: np.ndarray, shape: list[int], weight: Any, bias: Any, eps: float) -> Any:
    axes = tuple(range(-len(shape), 0))
    return _normal(x, x.mean(axes, keepdims=True), x.var(axes, keepdims=True), weight, bias, eps)


def _batch_norm(x: np.ndarray, weight: Any, bias: Any, mean: Any, variance: Any, *rest: Any) -> Any:
    return _normal(x, mean, variance, weight, bias, eps=rest[-1])


def _gelu(x: np.ndarray, approximate: str = "none") -> np.ndarray:
    if approximate == "tanh":
        return x * special.expit(np.sqrt(8 / np.pi) * (x + 0.044715 * x**3))
    return x * special.ndtr(x)


def _elu(x: np.ndarray, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> np.ndarray:
    return scale * np.where(x > 0, x, alpha * np.expm1(input_scale * np.minimum(x, 0)))


def _slice(x: np.ndarray, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Any:
    return x.take(np.arange(x.shape[dim])[start:end:step], dim)


def _expand(x: np.ndarray, size: list[int]) -> np.ndarray:
    return np.broadcast_to(x, np.broadcast_shapes(x.shape, tuple(map(abs, size))))


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, dim=None, keepdim=False: function(x, dim and tuple(dim), keepdims=keepdim)


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("tanh", "exp", "log", "sqrt", "abs", "sin", "cos")},
    **{name: getattr(np, name) for name in ("maximum", "minimum", "where", "squeeze", "stack")},
    **{name: getattr(operator, name) for name in ("mul", "neg", "pow", "getitem")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: _reduction(getattr(np, name)) for name in ("sum", "mean", "amax", "amin")},
    **dict.fromkeys(("mm", "bmm", "mv"), np.matmul),
    **dict.fromkeys(("view", "_unsafe_view"), np.reshape),
    **dict.fromkeys(("t", "permute"), np.transpose),
    **dict.fromkeys(("clone", "detach", "alias", "lift_fresh_copy"), lambda x, **_: x),
    **dict.fromkeys(("clamp", "hardtanh"), lambda x, low=None, high=None: x.clip(low, high)),
    "_to_copy": lambda x, dtype=None, **_: x.astype(dtype or x.dtype),
    "add": lambda x, y, alpha=1: x + alpha * y,
    "sub": lambda x, y, alpha=1: x - alpha * y,
    "rsub": lambda x, y: y - x,
    "div": operator.truediv,
    "rsqrt": lambda x: x**-0.5,
    "addmm": lambda bias, x, y: bias + x @ y,
    "transpose": np.swapaxes,
    "unsqueeze": np.expand_dims,
    "expand": _expand,
    "cat": np.concatenate,
    "slice": _slice,
    "select": lambda x, dim, index: x.take(index, dim),
    "split": lambda x, size, dim=0: np.split(x, np.arange(size, x.shape[dim], size), dim),
    "split_with_sizes": lambda x, sizes, dim=0: np.split(x, np.cumsum(sizes)[:-1], dim),
    "argmax": lambda x, dim, keepdim=False: x.argmax(dim, keepdims=keepdim),
    "embedding": lambda weight, index, *_: weight[index],
    "masked_fill": lambda x, mask, value: np.where(mask, value, x),
    "relu": lambda x: np.maximum(x, 0),
    "leaky_relu": lambda x, grad=0.01: np.where(x > 0, x, grad * x),
    "elu": _elu,
    "gelu": _gelu,
    "sigmoid": special.expit,
    "silu": lambda x: x * special.expit(x),
    "softplus": lambda x, beta=1, _=20: np.logaddexp(0, beta * x) / beta,
    "mish": lambda x: x * np.tanh(np.logaddexp(0, x)),
    "_softmax": lambda x, dim, _: special.softmax(x, dim),
    "_log_softmax": lambda x, dim, _: special.log_softmax(x, dim),
    "native_layer_norm": _layer_norm,
    **dict.fromkeys(("native_batch_norm", "_native_batch_norm_legit_no_training"), _batch_norm),
}


def run_graph(features: np.ndarray, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Shape (B, d) -> (B, A). `arrays` has the `program`, and the constants that it names."""
    first, steps, last = _parsed(str(arrays["program"]))
    padded = np.pad(features.astype(np.float32), [(0, ROWS - len(features) % ROWS), (0, 0)], "edge")
    outputs = []
    for start in range(0, len(features), ROWS):
        values = {**arrays, first: padded[start : start + ROWS]}
        for name, operation, arguments, options in steps:
            values[name] = OPERATIONS[operation](*_filled(arguments, values), **options)
        outputs.append(values[last])
    return np.concatenate(outputs)[: len(features)]


_parsed = lru_cache(64)(json.loads)


def _filled(argument: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(argument, list):
        return [_filled(item, values) for item in argument]
    return values[argument["value"]] if isinstance(argument, dict) else argument
