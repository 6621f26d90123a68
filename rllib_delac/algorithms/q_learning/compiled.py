"""RLlib's DQN loss and QMIX's mixer on the compiled path."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ray.rllib.algorithms.dqn import dqn_learner as keys
from ray.rllib.core.columns import Columns

from rllib_delac.data.rows import Rows
from rllib_delac.fast.chains import Back
from rllib_delac.fast.compiled import Compiled
from rllib_delac.fast.losses import td_error
from rllib_delac.fast.mixer import first_layer, mixer_grads, second_layer


def chosen_values(
    compiled: Compiled, module: Any, obs: Rows, actions: np.ndarray
) -> tuple[np.ndarray, Back]:
    """Each sample's Q-value for its action (N,), and the way back from those."""
    q, back = compiled.scores(module, obs.distinct)
    cells = obs.which * q.shape[1] + actions
    return q.take(cells), lambda grads: back(np.bincount(cells, grads, q.size).reshape(q.shape))


def dqn_loss(
    compiled: Compiled,
    module: Any,
    obs: Rows,
    columns: Mapping[str, np.ndarray],
    v_t: np.ndarray,
    config: Any,
) -> tuple[float, dict[str, float]]:
    q_tm1, back = chosen_values(compiled, module, obs, columns[Columns.ACTIONS])
    targets = columns[Columns.REWARDS] + config.gamma * ~columns[Columns.TERMINATEDS] * v_t
    huber = config.td_error_loss_fn == "huber"
    loss, size, grads = td_error(q_tm1, targets, columns["weights"], huber)
    back(grads)
    return loss, {
        keys.QF_LOSS_KEY: loss,
        keys.QF_MEAN_KEY: float(q_tm1.sum()) / len(q_tm1),
        keys.QF_MAX_KEY: float(q_tm1.max()),
        keys.QF_MIN_KEY: float(q_tm1.min()),
        keys.TD_ERROR_MEAN_KEY: size,
    }


def mix(
    compiled: Compiled, mixer: Any, q: np.ndarray, states: Rows, target: bool = False
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """`Mixer.mix`, and the way back from its values, which returns the gradients by `q` (B, n)."""
    weights, tape = compiled[mixer.target_hyper if target else mixer.hyper].trace(states.distinct)
    signs = mixer.signs.numpy()
    signed = q * signs
    hidden = first_layer(signed, weights, states.which)

    def back(grads: np.ndarray) -> np.ndarray:
        by_signed, by_weights = mixer_grads(grads, signed, hidden, weights, states.which)
        tape.back(by_weights)
        return by_signed * signs

    return second_layer(hidden, weights, states.which), back
