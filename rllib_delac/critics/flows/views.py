"""A `FlowCritic`'s predictions as functions of arrays: by torch, or on the compiled path."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from rllib_delac.critics.flows.module import FlowModule
from rllib_delac.critics.flows.network import (
    BIAS_GAIN,
    LOCAL_GAIN,
    SCORE_GAIN,
    SHARE_GAIN,
    SMALL_SHARE,
    FlowNet,
)
from rllib_delac.fast.chains import Chain
from rllib_delac.fast.compiled import Compiled
from rllib_delac.networks.modules import FORBIDDEN

# Rewards (B, m), scores (B, K, C), and the way back from gradients by both to those by the shares.
Traced = tuple[np.ndarray, np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]]


class PlainFlows:
    def __init__(
        self, critic: FlowModule, net: FlowNet, tensor: Callable[[np.ndarray], Tensor]
    ) -> None:
        self._critic, self._net, self._tensor = critic, net, tensor

    def trace(self, clock: np.ndarray, shares: np.ndarray) -> Traced:
        """`FlowCritic.predict`."""
        given = self._tensor(shares).requires_grad_()
        outputs = self._critic.predict(self._tensor(clock), given, self._net)

        def back(*grads: np.ndarray) -> np.ndarray:
            (found,) = torch.autograd.grad(outputs, given, list(map(self._tensor, grads)))
            return found.numpy(force=True)

        return outputs[0].numpy(force=True), outputs[1].numpy(force=True), back


class CompiledFlows:
    """`PlainFlows`, for as long as the critic finds no new branch.

    If the compiled path trains `net`, the way back adds to its gradients and returns no gradients.
    """

    def __init__(self, critic: FlowModule, net: FlowNet, compiled: Compiled) -> None:
        self._paying, self._moving = compiled[net.paying], compiled[net.moving]
        self._local, self._rates = compiled[net.local], Chain([net.rates], compiled.gradients)
        parameters = net.local_outputs, net.own, net.shared
        self._local_outputs, self._own, self._shared = (x.detach().numpy() for x in parameters)
        self._gradients = [compiled.gradients[x] for x in parameters if x in compiled.gradients]
        self._team_of, self._state_of = critic.team_of.numpy(), critic.state_of.numpy()
        targets = critic.targets[: critic.branches]
        self._unknown = critic.unknown_branches().numpy()
        self._pairs, self._slot = net.pairs(targets).numpy(), net.slot.numpy()
        choices = np.eye(len(self._local_outputs) + 1, dtype=np.float32)[:, :-1]
        self._beside = choices[net.alongside.numpy()]
        # Several branches share a pair, so gradients by the pairs are sums.
        each = np.arange(len(self._pairs))
        entries = np.ones(len(each), np.float32), (self._pairs, each)
        self._by_pair = csr_array(entries, shape=(len(self._shared), len(each)))
        self.refresh()

    def refresh(self) -> None:
        """Take up weights that have changed."""
        own = self._own[: len(self._unknown)].reshape(len(self._pairs), -1)
        self._weights = own + self._shared.take(self._pairs, axis=0)

    def trace(self, clock: np.ndarray, shares: np.ndarray) -> Traced:
        (games, cells), places = shares.shape, len(self._local_outputs)
        trains, states = bool(self._gradients), shares.dot(self._state_of)
        read, unread = _read(np.concatenate([shares, states], axis=1))
        inputs = np.concatenate([clock, read], axis=1)
        near, unread_near = _read(self._beside.dot(states.T).reshape(places, -1, games).mT)
        units, local_tape = self._local.trace(LOCAL_GAIN * near.reshape(places * games, -1))
        units = units.reshape(places, games, -1)
        local = (units @ self._local_outputs).mT.reshape(-1, games)
        paying, paying_tape = self._paying.trace(inputs)
        rates, rates_tape = self._rates.trace(np.concatenate([paying, inputs], axis=1))
        moving, moving_tape = self._moving.trace(inputs)
        features = np.concatenate([moving, np.full((games, 1), BIAS_GAIN, np.float32)], axis=1)
        scores = SCORE_GAIN * (features.dot(self._weights.T) + local.take(self._pairs, axis=0).T)
        pay = SHARE_GAIN * (rates[:, :cells] + local.take(self._slot, axis=0).T)

        def back(by_rewards: np.ndarray, by_scores: np.ndarray) -> np.ndarray:
            by_paid = by_rewards.dot(self._team_of.T)
            by_pay = SHARE_GAIN * by_paid * shares
            by_sums = (SCORE_GAIN * by_scores * ~self._unknown).reshape(games, -1)
            by_local = self._by_pair @ by_sums.T
            by_local[self._slot] += by_pay.T
            by_local = by_local.reshape(places, -1, games).mT
            by_units = (by_local @ self._local_outputs.mT).reshape(places * games, -1)
            by_moving = by_sums.dot(self._weights[:, :-1])
            by_rates = np.concatenate([by_pay, by_rewards], axis=1)
            by_both = rates_tape.back_to_inputs(by_rates, trains)
            by_paying, by_inputs = by_both[:, : paying.shape[1]], by_both[:, paying.shape[1] :]
            passes = (paying_tape, by_paying), (moving_tape, by_moving), (local_tape, by_units)
            if trains:
                self._train(units.mT @ by_local, by_sums.T.dot(features))
                for tape, grads in passes:
                    tape.back(grads)
                return shares[:0]
            first, second, by_near = (tape.back_to_inputs(x, False) for tape, x in passes)
            direct = unread((by_inputs + first + second)[:, clock.shape[1] :])
            by_beside = unread_near(LOCAL_GAIN * by_near.reshape(near.shape))
            by_states = direct[:, cells:] + by_beside.mT.reshape(-1, games).T.dot(self._beside)
            return by_paid * pay + direct[:, :cells] + by_states.dot(self._state_of.T)

        scores = np.where(self._unknown, FORBIDDEN, scores.reshape(games, -1, cells))
        return (pay * shares).dot(self._team_of) + rates[:, cells:], scores, back

    def _train(self, by_local_outputs: np.ndarray, by_weights: np.ndarray) -> None:
        local_outputs, own, shared = self._gradients
        local_outputs += by_local_outputs
        own[: len(self._unknown)] += by_weights.reshape(*self._unknown.shape, -1)
        shared += self._by_pair @ by_weights


def _read(shares: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The network's reading of shares (..., n) -> (..., 2 n), and the way back from it."""
    roots, n = np.sqrt(shares + SMALL_SHARE), shares.shape[-1]
    read = np.concatenate([SHARE_GAIN * shares, SHARE_GAIN * roots - 1], axis=-1)
    return read, lambda grads: SHARE_GAIN * (grads[..., :n] + grads[..., n:] / (2 * roots))


Flows = PlainFlows | CompiledFlows
