"""The errors that the package raises on purpose."""

from team_symmetric_envs import GameError

POOL_REWARDS = 'Pool them with rewards="mean" in with_teams or train, or with --rewards mean'


class SetupError(GameError):
    """Bad input: a setting, an env that does not fit, a folder, a checkpoint or a cluster."""


class TrainingError(RuntimeError):
    """Training cannot go on, because of a NaN or a broken assumption."""
