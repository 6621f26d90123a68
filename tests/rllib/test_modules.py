"""Custom actors, `model_config`, overrides and policy mappings."""

import random

import numpy as np
import pytest
import torch
from gymnasium import spaces
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from torch import nn
from torch.nn import functional

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, DelACConfig, IPPOConfig, IQLConfig, SetupError, evaluate
from tests import changing_envs as changing
from tests.custom_modules import Residual, Untraceable

TABLE = torch.arange(12.0).view(6, 2)


def widths(module):
    return [len(p) for p in module.parameters() if p.ndim == 2][:-1]


def with_module(algo, source, module, **settings):
    spec = RLModuleSpec(module, model_config={"width": 24})
    return (
        ALGORITHMS[algo]().environment(source).training(**settings).rl_module(rl_module_spec=spec)
    )


@pytest.mark.parametrize(
    ("algo", "module"),
    [
        ("delac", Residual),
        ("delac", Untraceable),
        ("mappo", Residual),
        ("ippo", DefaultPPOTorchRLModule),
    ],
)
def test_a_custom_actor_learns_and_is_what_gets_scored_and_stored(algo, module, built, tmp_path):
    pay = np.array([[2.0, 1.0, 0.0]]).repeat(3, axis=0)
    game = tse.TeamGame((2, 2), (2, 2), [pay.T, -pay])  # Each team has a dominant action.
    algorithm = built(with_module(algo, game, module, lr=0.01))
    regret = [algorithm.train()["equilibrium"]["regret"] for _ in range(8)][-1]
    assert regret < 0.05  # Uniform play has 0.5.
    own = algorithm.get_module("team0").eval()
    assert type(own) is module
    seen = tse.parallel_env(game).reset()[0]["team0_0"]
    played = own.forward_inference({"obs": torch.tensor(seen[None])})["action_dist_inputs"]
    saved = algorithm.save(str(tmp_path))
    stored = tse.load_policy(saved)(seen, "team0_0")
    assert stored == pytest.approx(played.softmax(dim=1)[0].tolist(), abs=1e-5)
    assert evaluate(saved).regret == pytest.approx(regret, abs=1e-5)
    restored = Algorithm.from_checkpoint(str(tmp_path))
    assert np.allclose(restored.strategies(), algorithm.strategies())
    restored.stop()


@pytest.mark.parametrize("module", [Residual, Untraceable])
def test_with_own_observations_a_file_holds_the_custom_actor_or_says_so(module, built, tmp_path):
    algorithm = built(with_module("delac", changing.Sorters, module, estimate_budget=0))
    algorithm.train()
    policy, (agent, seen) = algorithm.export_policy(), changing.Sorters().reset(0)[0].popitem()
    policy.save(tmp_path / "policy.npz")
    own = algorithm.get_module(agent.rpartition("_")[0]).eval()
    features = np.append(np.eye(3)[seen["parcel"]], seen["action_mask"]).astype(np.float32)
    logits = own.forward_inference({"obs": torch.tensor(features[None])})["action_dist_inputs"]
    allowed = logits[0].masked_fill(torch.tensor(seen["action_mask"]) == 0, -torch.inf)
    assert policy(seen, agent) == pytest.approx(allowed.softmax(dim=0).tolist(), abs=1e-5)
    if module is Residual:
        assert tse.load_policy(tmp_path)(seen, agent) == pytest.approx(policy(seen, agent))
    else:
        with pytest.raises(tse.GameError, match="from_checkpoint"):
            tse.load_policy(tmp_path)(seen, agent)


@pytest.mark.parametrize(
    "function",
    [
        *(nn.Mish(), nn.Softplus(2), nn.LeakyReLU(0.3), nn.ELU(2), nn.SELU(), nn.Hardtanh(0, 0.5)),
        *(nn.GELU("tanh"), nn.SiLU(), nn.LogSoftmax(1), nn.BatchNorm1d(6).eval(), nn.RMSNorm(6)),
        lambda x: torch.cat([x[:, 1::2].exp(), 1 - x.chunk(3, 1)[1].sqrt()], dim=-1),
        lambda x: (x.view(-1, 2, 3) @ x.view(-1, 2, 3).transpose(1, 2)).softmax(-1).sum(dim=1),
        lambda x: torch.where(x > 0.5, x, -x).masked_fill(x < 0.1, 2) / (x[:, 0, None] + 1),
        lambda x: functional.embedding(x.argmax(dim=1), TABLE),
        lambda x: (x - 0.5).relu_(),
    ],
)
def test_a_policy_file_repeats_what_torch_did(function, built, tmp_path):
    own, stored = with_layer(function, built, tmp_path)
    seen = torch.rand(20, 6, generator=torch.Generator().manual_seed(0))
    played = own.forward_inference({"obs": seen})["action_dist_inputs"].softmax(dim=1)
    found = np.array([stored(row.numpy(), "crew_0") for row in seen])
    assert found == pytest.approx(played.detach().numpy(), abs=1e-5)


def test_a_module_that_mixes_its_rows_is_not_stored(built, tmp_path):
    stored = with_layer(lambda x: x - x.mean(dim=0), built, tmp_path)[1]
    with pytest.raises(tse.GameError, match="from_checkpoint"):
        stored(np.ones(6), "crew_0")


class SixNumbers(changing.Clocked):
    length = 1

    def make_space(self):
        return spaces.Box(0, 1, (6,))

    def observe(self, agent):
        return self.rng.random(6, np.float32)


def with_layer(function, built, folder):
    """An actor whose first layer is `function`, and the policy that a file holds of it."""

    class Layered(Residual):
        def setup(self):
            self.last = nn.Linear(function(torch.ones(2, 6)).shape[1], 2)

        def _forward(self, batch, **kwargs):
            return {"action_dist_inputs": self.last(function(batch["obs"][:, :6]))}

    algorithm = built(with_module("delac", SixNumbers, Layered))
    algorithm.export_policy().save(folder / "policy.npz")
    return algorithm.get_module("crew"), tse.load_policy(folder)


def test_a_custom_module_that_cannot_serve_says_so(built):
    class Mute(Residual):
        def _forward(self, batch, **kwargs):
            return {}

    with pytest.raises(SetupError, match=r"Mute.forward_train must give 'action_dist_inputs'"):
        built(with_module("delac", "gmp", Mute))
    with pytest.raises(SetupError, match="initial_strategies clashes with rl_module_spec"):
        with_module("delac", "gmp", Residual, initial_strategies=[[1, 0], [1, 0]]).bound()
    with pytest.warns(UserWarning, match="has no effect") as seen:
        with_module("iql", "gmp", Residual).bound()
    assert "rl_module_spec's class" in str(seen[0].message)


def test_model_config_fills_in_what_is_not_set(built):
    def config(**settings):
        return DelACConfig().environment("gmp").training(**settings)

    relu = DefaultModelConfig(fcnet_activation="relu")
    module = built(config(hidden_layers=[8]).rl_module(model_config=relu)).get_module("red")
    assert widths(module) == [8] and isinstance(module.net[1], nn.ReLU)
    specs = MultiRLModuleSpec(
        rl_module_specs={"red": RLModuleSpec(model_config={"fcnet_hiddens": [5]})}
    )
    both = built(config().rl_module(model_config={"fcnet_hiddens": [7]}, rl_module_spec=specs))
    assert [widths(both.get_module(name)) for name in ("red", "blue")] == [[5], [7]]
    with pytest.warns(UserWarning, match="fcnet_hiddens.* has no effect: hidden_layers"):
        clash = built(config(hidden_layers=[64, 64]).rl_module(model_config={"fcnet_hiddens": [7]}))
    assert widths(clash.get_module("red")) == [64, 64]
    with pytest.warns(UserWarning, match="max_seq_len in model_config has no effect"):
        config().rl_module(model_config=DefaultModelConfig(max_seq_len=5)).bound()


@pytest.mark.parametrize(
    ("cls", "override"),
    [
        (DelACConfig, {"lr": 0.0}),
        (DelACConfig, {"hidden_layers": [4]}),
        (DelACConfig, {"grad_clip": 1e-9}),
        (IPPOConfig, {"entropy_coeff": 5.0}),
        (IPPOConfig, {"gamma": 0.1}),
        (IQLConfig, {"gamma": 0.1}),
    ],
)
def test_an_override_is_the_setting_for_that_team_alone(cls, override, built):
    def weights(everyone, last_team):
        config = cls().environment("random_stochastic").training(**everyone)
        config.rl_module(algorithm_config_overrides_per_module={"team1": last_team})
        algorithm = built(config)
        algorithm.train()
        modules = map(algorithm.get_module, ("team0", "team1"))
        return [nn.utils.parameters_to_vector(m.parameters()).tolist() for m in modules]

    plain, overridden = weights({}, {}), weights({}, cls.overrides(**override))
    assert overridden[1] != plain[1]
    if "hidden_layers" not in override:  # That changes the draws of other weights.
        assert overridden[0] == plain[0]
        assert cls is DelACConfig or overridden[1] == weights(override, {})[1]


@pytest.mark.parametrize("overrides", [{"red": {"epsilon": 0.1}}, {"green": {"lr": 0.1}}])
def test_an_override_that_cannot_be_followed_warns(overrides):
    config = DelACConfig().environment("gmp")
    with pytest.warns(UserWarning, match="per_module.* has no effect"):
        config.rl_module(algorithm_config_overrides_per_module=overrides).bound()


def test_a_mapping_may_rename_the_teams(built, tmp_path):
    config = DelACConfig().environment("gmp").training(initial_strategies=[[0.9, 0.1], [0.2, 0.8]])
    config.multi_agent(
        policies={"main", "rival-1"},
        policy_mapping_fn=lambda agent, episode: "main" if "red" in agent else "rival-1",
        policies_to_train=["main"],
    )
    algorithm = built(config)
    assert algorithm.train()["learners"].keys() == {"main", "critic", "__all_modules__"}
    restored = Algorithm.from_checkpoint(algorithm.save_to_path(tmp_path))
    assert restored.get_module("rival-1") is not None
    assert restored.strategies()[1] == pytest.approx([0.2, 0.8])
    assert restored.strategies()[0][0] != pytest.approx(0.9)
    restored.stop()


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        (lambda agent, episode: agent, "splits team 'red'"),
        (lambda agent, episode: "shared", "merges"),
        (lambda agent, episode: "ab"[(hash(episode.id_) + ("red" in agent)) % 2], "splits"),
        (lambda agent, episode: random.choice("ab"), "splits"),
        (lambda agent, episode: "../a" if "red" in agent else "b", "folders"),
    ],
)
def test_any_other_mapping_warns(mapping, cause):
    with pytest.warns(UserWarning, match=f"policy_mapping_fn has no effect: .*{cause}"):
        config = DelACConfig().environment("gmp").multi_agent(policy_mapping_fn=mapping).bound()
    assert config.policies == {"red", "blue"}
