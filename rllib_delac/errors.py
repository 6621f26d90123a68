"""The errors that the package raises on purpose."""

from team_symmetric_envs import GameError

POOL_REWARDS = (
    'Pool them with rewards="mean" or "sum", or let each agent seek its own with rewards="own". '
    "Give that to train or with_teams, or as --rewards"
)
NOT_FINITE = "became NaN or infinite"  # Stored studies' diverged trials are known by these words.


class SetupError(GameError):
    """Bad input: a setting, an env that does not fit, a folder, a checkpoint or a cluster."""


class TrainingError(RuntimeError):
    """Training cannot go on, because of a NaN or a broken assumption."""
