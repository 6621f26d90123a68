"""What our Algorithms add to RLlib's checkpoints, and check when they restore one."""

from __future__ import annotations

import copy
import json
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyarrow import fs
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.core import COMPONENT_LEARNER, COMPONENT_LEARNER_GROUP, COMPONENT_RL_MODULE
from ray.rllib.core.rl_module.rl_module import RLModule

from rllib_delac.compat import names, version2
from rllib_delac.errors import SetupError
from rllib_delac.evaluation.estimator import Estimator
from rllib_delac.evaluation.scorer import Scorer
from rllib_delac.evaluation.stored import CHECKPOINT_VERSION, save_plain
from rllib_delac.records import plain_settings
from rllib_delac.rllib.reporting import Reporter
from rllib_delac.runtime import private_api
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.policies.trained import Policy

logger = logging.getLogger(__name__)

_LAYOUT, _FROZEN, _NETWORKS = "team_env_layout", "team_frozen", "team_networks"
_SIZES = {"hidden_layers": "fcnet_hiddens", "mixer_width": "mixer_width"}


class SavingAlgorithm(Algorithm):
    steps_sampled: int
    scorer: Scorer
    estimator: Estimator
    export_policy: Callable[..., Policy]
    _reporter: Reporter

    def get_metadata(self) -> dict[str, Any]:
        info = self.config.env_info
        own = {"team_checkpoint_version": CHECKPOINT_VERSION, _LAYOUT: info.spec.layout}
        return (
            super().get_metadata() | own | {_FROZEN: list(info.frozen), _NETWORKS: self._networks()}
        )

    def save_to_path(self, path: Any = None, *, filesystem: Any = None, **kwargs: Any) -> str:
        """RLlib's checkpoint, with the files that `evaluate` and `load_policy` read."""
        if path and not filesystem:
            local = "://" not in str(path)
            filesystem, path = fs.FileSystem.from_uri(str(Path(path).resolve() if local else path))
        with private_api.pickling_with(names.dump):
            saved = super().save_to_path(path, filesystem=filesystem, **kwargs)
        if kwargs.get("state") is not None:  # That may be another policy's.
            return saved
        scores = self.scorer.latest or self.estimator.scores
        frozen = self.config.env_info.frozen
        progress = {"steps": self.steps_sampled, "scores": scores, "frozen": frozen}
        progress["settings"] = plain_settings(self.config.resolved_settings())
        parts = self.export_policy(), self.scorer.model, self.scorer.roster, progress
        if filesystem is None or filesystem.type_name == "local":
            save_plain(Path(saved), *parts)
            return saved
        with tempfile.TemporaryDirectory(prefix="delac-save-") as folder:
            for file in save_plain(Path(folder), *parts):
                target = (Path(saved) / file.name).as_posix()
                fs.copy_files(str(file), target, destination_filesystem=filesystem)
        return saved

    def restore_from_path(self, path: Any, *args: Any, **kwargs: Any) -> None:
        """A checkpoint with an older layout needs its own networks, so they are built anew."""
        file, info = Path(path) / self.METADATA_FILE_NAME, self.config.env_info
        if not kwargs.get("component") and file.is_file():
            stored = json.loads(file.read_bytes())
            check_version(
                stored.get("team_checkpoint_version", 1), CHECKPOINT_VERSION, "checkpoint"
            )
            layout, spec = stored.get(_LAYOUT, 1), info.spec
            differs = layout < 3 and (spec.levels or spec.large_teams or not spec.one_row)
            if layout < spec.layout and (differs or not spec.built_in):
                self.reset_config(self.config.copy(False).update_from_dict({"env_layout": layout}))
            if stored.get(_FROZEN, []) != list(info.frozen):
                self._restore_teams(Path(path))
                return
            if _NETWORKS in stored:
                self._check_networks(stored[_NETWORKS])
        super().restore_from_path(path, *args, **kwargs)

    def _networks(self) -> dict[str, dict[str, Any]]:
        """What the weights in a checkpoint depend on."""
        specs = self.config.get_multi_rl_module_spec().rl_module_specs.items()
        return {
            module: {"class": spec.module_class.__name__}
            | {name: spec.model_config.get(key) for name, key in _SIZES.items()}
            | ({"lstm_cell_size": own["size"]} if (own := spec.model_config.get("memory")) else {})
            for module, spec in specs
        }

    def _check_networks(self, stored: dict[str, Any]) -> None:
        own = self._networks()
        for module in stored.values():
            module["class"] = version2.CRITIC_MODULES.get(module["class"], module["class"])
        for module in sorted({*own, *stored}):
            if own.get(module) != stored.get(module):
                raise SetupError(
                    f"The config clashes with the checkpoint: module {module!r} is "
                    f"{own.get(module)} here, and {stored.get(module)} there. Keep the modules' "
                    "ids, critic, hidden_layers, mixer_width and memory as they were."
                )

    def _restore_teams(self, checkpoint: Path) -> None:
        logger.warning(
            "Other teams learned in the checkpoint's run, so its central critics and replay are "
            "of another game. Only the teams' own modules are restored, and no step count."
        )
        folder = checkpoint / COMPONENT_LEARNER_GROUP / COMPONENT_LEARNER / COMPONENT_RL_MODULE
        states = {
            name: self.env_runner.module[name].fitting(
                RLModule.from_checkpoint(folder / name).get_state()
            )
            for name in self.config.env_info.module_ids
        }
        self.learner_group.set_weights(states)
        self.env_runner.module.set_state(states)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        own: dict[str, Any] = {"version": CHECKPOINT_VERSION, "steps": self.steps_sampled}
        own |= {"scores": self.scorer.latest, "estimator": vars(self.estimator).copy()}
        own["reporter"] = self._reporter.get_state()
        return {**super().get_state(*args, **kwargs), "team_algorithm": own}

    def set_state(self, state: dict[str, Any]) -> None:
        if own := state.get("team_algorithm"):
            check_version(own["version"], CHECKPOINT_VERSION, "checkpoint")
            self.steps_sampled, self.scorer.latest = own["steps"], own.get("scores", {})
            self.estimator = Estimator(own.get("estimator", {}).get("latest", {}))
            self._reporter = Reporter(**copy.deepcopy(own.get("reporter", {})))
        super().set_state(state)
