"""RLlib's PPO loss on the compiled path, with the same metrics."""

from __future__ import annotations

import math
from typing import Any

from ray.rllib.algorithms.ppo import ppo
from ray.rllib.core.learner.learner import ENTROPY_KEY, POLICY_LOSS_KEY, VF_LOSS_KEY

from rllib_delac.algorithms.policy_gradient.samples import Samples
from rllib_delac.fast.compiled import Compiled
from rllib_delac.fast.losses import clipped_surrogate, value_error


def ppo_loss(
    compiled: Compiled, module: Any, samples: Samples, config: Any, steps: int
) -> tuple[float, dict[str, float]]:
    bonus = float(config.entropy_at(steps))
    penalty, clip = float(config.use_kl_loss * config.kl_coeff), float(config.clip_param)
    logits, back = compiled.scores(module, samples.obs.distinct)
    taken = samples.obs.which, samples.actions, samples.logs, samples.advantages
    loss, entropy, divergence, grads = clipped_surrogate(logits, *taken, clip, bonus, penalty)
    back(grads)
    weight = config.vf_loss_coeff
    held, free, explained = value_loss(compiled, module, samples, weight, config.vf_clip_param)
    return loss - bonus * entropy + penalty * divergence + weight * held, {
        POLICY_LOSS_KEY: loss,
        VF_LOSS_KEY: held,
        ppo.LEARNER_RESULTS_VF_LOSS_UNCLIPPED_KEY: free,
        ppo.LEARNER_RESULTS_VF_EXPLAINED_VAR_KEY: explained,
        ENTROPY_KEY: entropy,
        ppo.LEARNER_RESULTS_KL_KEY: divergence,
    }


def value_loss(
    compiled: Compiled, module: Any, samples: Samples, weight: float, clip: float = math.inf
) -> tuple[float, float, float]:
    """The figures of `value_error`. The gradient is `weight` times the first one's."""
    values, tape = compiled[module.critic_layers].trace(samples.seen.distinct)
    held, free, explained, grads = value_error(
        values, samples.seen.which, samples.targets, float(clip)
    )
    tape.back(weight * grads)
    return held, free, explained
