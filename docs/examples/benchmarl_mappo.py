"""BenchMARL's MAPPO on a team game, through a task class. Scored by exact regret."""

import tempfile

import torch
from benchmarl.algorithms import MappoConfig
from benchmarl.environments import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from torchrl.envs import PettingZooWrapper

import team_symmetric_envs as tse


class TeamGameTask(PettingZooClass):
    """`name` is an env's name, and `config` holds its parameters, `max_cycles` among them."""

    def get_env_fun(self, num_envs, continuous_actions, seed, device):
        return lambda: PettingZooWrapper(
            tse.parallel_env(self.name, render_mode="rgb_array", **self.config),
            categorical_actions=True,
            return_state=True,
            seed=seed,
            device=device,
        )

    def supports_continuous_actions(self):
        return False

    def supports_discrete_actions(self):
        return True

    def has_state(self):
        return True

    @staticmethod
    def env_name():
        return "team_symmetric"


def policy(observation, agent):
    team = agent.rpartition("_")[0]
    steps = experiment.test_env.reset()
    steps[team, "observation"][:] = torch.tensor(observation)
    with torch.no_grad():
        return experiment.group_policies[team](steps)[team, "logits"][0].softmax(-1).numpy()


env = tse.parallel_env("prefill_decode")
with tempfile.TemporaryDirectory() as folder:
    config = ExperimentConfig.get_from_yaml()
    config.gamma, config.lr, config.max_n_frames = env.game.discount, 3e-3, 8192
    config.on_policy_collected_frames_per_batch, config.on_policy_n_envs_per_worker = 512, 1
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 256, 4
    config.evaluation, config.loggers, config.create_json = False, [], False
    config.save_folder = folder
    model = MlpConfig(
        num_cells=[64, 64], layer_class=torch.nn.Linear, activation_class=torch.nn.Tanh
    )
    experiment = Experiment(
        task=TeamGameTask("prefill_decode", {"max_cycles": 32}),
        algorithm_config=MappoConfig.get_from_yaml(),
        model_config=model,
        seed=0,
        config=config,
    )
    print("untrained regret:", tse.policy_regret(env, policy).max())
    experiment.run()
    print("trained regret:", tse.policy_regret(env, policy).max())
