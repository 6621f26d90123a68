"""State as arrays and plain data, which is all that a checkpoint holds of our objects."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

from rllib_delac.data.transitions import Columns


class Stateful:
    """SAVED names the attributes that a checkpoint keeps. Their keys have no leading underscore.

    Each is plain data, an array, a random generator, a torch module, a Stateful, or a list of such.
    """

    SAVED: ClassVar[tuple[str, ...]] = ()

    def get_state(self) -> dict[str, Any]:
        return saved_state(self)

    def set_state(self, state: Mapping[str, Any]) -> None:
        restore(self, state)


def saved_state(owner: Any) -> dict[str, Any]:
    return {name.lstrip("_"): to_plain(getattr(owner, name)) for name in owner.SAVED}


def restore(owner: Any, state: Mapping[str, Any]) -> None:
    """An attribute that `state` lacks, as an older format's may, stays as it is."""
    for name in owner.SAVED:
        if (key := name.lstrip("_")) in state:
            setattr(owner, name, restored(getattr(owner, name, None), state[key]))


def to_plain(value: Any) -> Any:
    """A copy that names none of our classes, and no device."""
    match value:
        case Stateful():
            return value.get_state()
        case Columns():
            return to_plain(vars(value))
        case np.random.Generator():  # SciPy's Sobol points spawn from its seed sequence.
            bits: Any = value.bit_generator
            return {"bits": bits.state, "seeds": bits.seed_seq.state}
        case nn.Module():
            return to_plain(value.state_dict())
        case torch.Tensor():
            return value.numpy(force=True).copy()
        case Mapping():
            return {key: to_plain(item) for key, item in value.items()}
        case list():
            return list(map(to_plain, value))
    return copy.deepcopy(value)


def restored(current: Any, saved: Any) -> Any:
    """The inverse of `to_plain`. Objects are filled in place, so networks keep their device."""
    match current:
        case Stateful():
            current.set_state(saved)
        case np.random.Generator():
            saved = to_plain(saved)  # Formats 1 and 2 stored generators and modules whole.
            seeds = np.random.SeedSequence(**saved["seeds"])
            bits: Any = current.bit_generator
            bits.__setstate__((saved["bits"], seeds))
        case nn.Module():
            current.load_state_dict({k: torch.from_numpy(x) for k, x in to_plain(saved).items()})
        case torch.Tensor():
            return torch.tensor(saved, device=current.device)
        case [Stateful() | nn.Module(), *_]:
            return list(map(restored, current, saved))
        case _:
            return copy.deepcopy(saved)
    return current
