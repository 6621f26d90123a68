"""Recording a torch function as a list of operations that NumPy can repeat."""

from __future__ import annotations

import json
import logging
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from ray.util import log_once
from torch import Tensor
from torch.fx import Node
from torch.fx.experimental.proxy_tensor import make_fx

from team_symmetric_envs.policies.graph import OPERATIONS, ROWS, run_graph

logger = logging.getLogger(__name__)


def traced(function: Callable[[Tensor], Tensor], width: int) -> dict[str, np.ndarray] | None:
    """The arrays of a "Graph" layer that is seen to give the same outputs, or else None."""
    rng = np.random.default_rng(0)
    example, trial = (rng.random((rows, width), np.float32) for rows in (ROWS, ROWS + 3))
    try:
        graph = make_fx(torch.func.functionalize(lambda x: function(x)))(torch.from_numpy(example))
        graph.graph.eliminate_dead_code()
        arrays = _arrays(graph)
        wanted = function(torch.from_numpy(trial)).numpy()
        np.testing.assert_allclose(run_graph(trial, arrays), wanted, rtol=1e-3, atol=1e-4)
    except Exception as error:  # The user's code may fail under tracing in any way.
        reason = str(error).strip().partition("\n")[0]
        if log_once(f"untraceable {reason}"):
            logger.warning(
                "A policy file cannot hold the custom module (%s). It gets a table where the env "
                "has one. Otherwise load that team with Algorithm.from_checkpoint.",
                reason,
            )
        return None
    return {f"Graph.{name}": array for name, array in arrays.items()}


def _arrays(graph: Any) -> dict[str, np.ndarray]:
    arrays, steps = {}, []
    for node in graph.graph.nodes:
        if node.op == "get_attr":
            arrays[node.name] = operator.attrgetter(node.target)(graph).numpy(force=True).copy()
        elif node.op == "placeholder":
            first = node.name
        elif node.op == "output":
            last = node.args[0].name
        else:
            name = node.target.__name__.partition(".")[0].removesuffix("_")
            if name not in OPERATIONS:
                raise ValueError(f"it uses {name}")
            options = {key: _plain(value) for key, value in node.kwargs.items()}
            steps.append([node.name, name, _plain(node.args), options])
    return arrays | {"program": np.array(json.dumps([first, steps, last]))}


def _plain(value: Any) -> Any:
    if isinstance(value, Node):
        return {"value": value.name}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    plain = value is None or isinstance(value, int | float | str)
    return value if plain else str(value).removeprefix("torch.")
