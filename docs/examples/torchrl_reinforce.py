"""TorchRL collects the episodes, and each team learns by REINFORCE. Scored by exact regret."""

import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MLP, ProbabilisticActor
from torchrl.objectives.value.functional import reward2go

import team_symmetric_envs as tse

torch.manual_seed(0)
game_env = tse.parallel_env("prefill_decode")
env = PettingZooWrapper(game_env, categorical_actions=True, seed=0)  # Its groups are the teams.
width = game_env.state_space.shape[0]
nets = {team: MLP(width, 3, num_cells=[64, 64]) for team in env.group_map}
actors = TensorDictSequential(
    *(
        ProbabilisticActor(
            TensorDictModule(net, [(team, "observation")], [(team, "logits")]),
            in_keys={"logits": (team, "logits")},
            out_keys=[(team, "action")],
            distribution_class=torch.distributions.Categorical,
            default_interaction_type="random",
        )
        for team, net in nets.items()
    )
)
optimiser = torch.optim.Adam(actors.parameters(), 5e-3)


@torch.no_grad()
def policy(observation, agent):
    return nets[agent.rpartition("_")[0]](torch.tensor(observation)).softmax(-1).numpy()


print("untrained regret:", tse.policy_regret(game_env, policy).max())
for _ in range(40):
    with torch.no_grad():
        steps = env.rollout(256, actors, break_when_any_done=False)
    optimiser.zero_grad()
    for team, net in nets.items():
        following = steps["next", team]
        returns = reward2go(following["reward"], following["done"], gamma=0.5, time_dim=-3)[..., 0]
        chances = torch.distributions.Categorical(logits=net(steps[team, "observation"]))
        (chances.log_prob(steps[team, "action"]) * (returns.mean() - returns)).mean().backward()
    optimiser.step()
print("trained regret:", tse.policy_regret(game_env, policy).max())
