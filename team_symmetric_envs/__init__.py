"""Team-symmetric games, a certified equilibrium solver, and PettingZoo envs.

The names in `__all__` are the public interface. Submodules are private.
"""

from team_symmetric_envs.envs import registry as _registry
from team_symmetric_envs.envs.outside.symmetry import check_symmetry
from team_symmetric_envs.envs.outside.teams import with_teams
from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.envs.registry import env, list_envs, parallel_env
from team_symmetric_envs.envs.scenario import Scenario, parameter
from team_symmetric_envs.envs.spec import TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.envs.vector.base import TeamVectorEnv
from team_symmetric_envs.envs.vector.describing import vector_env
from team_symmetric_envs.envs.vector.registry import register_vector_env
from team_symmetric_envs.equilibria.engine import Equilibrium
from team_symmetric_envs.equilibria.enumeration.supports import solve_all
from team_symmetric_envs.equilibria.feasibility import feasibility
from team_symmetric_envs.equilibria.linear import solve_linear
from team_symmetric_envs.equilibria.regret import (
    deviation_payoffs,
    joint_regret,
    regret,
    regret_with_error,
    values,
)
from team_symmetric_envs.equilibria.solver import solve, solve_batch
from team_symmetric_envs.equilibria.welfare import social_optimum
from team_symmetric_envs.errors import GameError, SolveError
from team_symmetric_envs.formats.files import load_game, save_game
from team_symmetric_envs.games.catalog import (
    gmp,
    random_general_sum,
    random_stochastic,
    random_zero_sum,
)
from team_symmetric_envs.games.counts import count_vectors
from team_symmetric_envs.games.tables import StochasticTeamGame, TeamGame
from team_symmetric_envs.policies.scoring import policy_regret, policy_regret_with_error
from team_symmetric_envs.policies.trained import load_policy

__all__ = [
    "Equilibrium",
    "GameError",
    "OwnStateScenario",
    "Scenario",
    "SolveError",
    "StochasticTeamGame",
    "TeamGame",
    "TeamSpec",
    "TeamVectorEnv",
    "TimeStep",
    "check_symmetry",
    "count_vectors",
    "deviation_payoffs",
    "env",
    "feasibility",
    "gmp",
    "joint_regret",
    "list_envs",
    "load_game",
    "load_policy",
    "parallel_env",
    "parameter",
    "policy_regret",
    "policy_regret_with_error",
    "random_general_sum",
    "random_stochastic",
    "random_zero_sum",
    "register_vector_env",
    "regret",
    "regret_with_error",
    "save_game",
    "social_optimum",
    "solve",
    "solve_all",
    "solve_batch",
    "solve_linear",
    "values",
    "vector_env",
    "with_teams",
]

_registry.register_with_pettingzoo()
