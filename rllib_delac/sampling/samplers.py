"""Which kind of Rollouts serves an env."""

from __future__ import annotations

from rllib_delac.sampling.count_rollouts import CountRollouts
from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.rollouts import ArrayRollouts, EnvRollouts, Rollouts


def make_rollouts(info: EnvInfo, games: int, batch: int) -> Rollouts:
    if info.counted:
        return CountRollouts(info, min(games, batch))
    return ArrayRollouts(info, games, batch) if info.batched else EnvRollouts(info, games)
