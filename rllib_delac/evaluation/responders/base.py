"""The interface of a learned response to fixed play."""

from __future__ import annotations

from typing import ClassVar, Protocol

import numpy as np

from rllib_delac.evaluation.play.episodes import Deviation, PairedEpisodes, Record
from rllib_delac.evaluation.responders.control_variate import ControlVariate


class Responder(Protocol):
    """`measure_gains` plays its `exploration`, shows it those episodes, and then measures it."""

    PAIRED: ClassVar[bool]  # Whether it learns from the policy's own play of its episodes too.
    # Whether its response suits another policy as it is, since it learns values and not changes.
    TRANSFERS: ClassVar[bool]
    control: ControlVariate | None  # For the measurement, if it has learned one.

    def __init__(
        self, play: PairedEpisodes, team: int, whole: bool, steps: int, rng: np.random.Generator
    ) -> None:
        """For one agent of `team`, or for the `whole` of it, on a budget of `steps` in all."""

    def rounds(self, steps: float) -> int:
        """The most rounds to divide this many steps of its own into."""

    def exploration(self, progress: float) -> Deviation:
        """What to play in the next round of learning."""

    def learn(self, explored: Record, original: Record | None, progress: float) -> None:
        """`original` has the same episodes as `explored`, as the policy itself played them."""

    def deviation(self) -> Deviation:
        """The response so far."""
