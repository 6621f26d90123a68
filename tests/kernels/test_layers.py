"""Networks and Adam in Numba, against torch."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from rllib_delac.fast.compiled import Compiled
from rllib_delac.fast.optimiser import FlatAdam

ACTIVATIONS = nn.Tanh, nn.ReLU, nn.SiLU, nn.ELU


@given(st.integers(0, 999), st.sampled_from(ACTIVATIONS), st.lists(st.integers(1, 20), max_size=3))
def test_a_chain_has_torchs_outputs_and_gradients(seed, activation, hidden):
    torch.manual_seed(seed)
    layers = [(nn.Linear(*widths), activation()) for widths in zip([4, *hidden], [*hidden, 3])]
    net = nn.Sequential(*[layer for pair in layers for layer in pair][:-1])
    compiled = Compiled([FlatAdam(list(net.parameters()), (0.9, 0.99))])
    x, grads = (torch.randn(7, 4) * 10.0 ** (seed % 3)).requires_grad_(), torch.randn(7, 3)
    wanted = [net(x), *torch.autograd.grad((net(x) * grads).sum(), [x, *net.parameters()])]
    outputs, tape = compiled[net].trace(x.detach().numpy())
    by_inputs = tape.back_to_inputs(grads.numpy(), trains=False)
    tape.back(grads.numpy())
    for ours, theirs in zip([outputs, by_inputs, *compiled.gradients.values()], wanted):
        assert ours == pytest.approx(theirs.detach().numpy(), abs=2e-5 * x.abs().max().item())


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("clip", [None, 0.5])
def test_flat_adam_is_torchs(clip, compiled):
    rng = np.random.default_rng(0)
    ours, theirs = ([nn.Parameter(torch.ones(5, k)) for k in (3, 1)] for _ in range(2))
    flat, adam = FlatAdam(ours, (0.8, 0.95)), torch.optim.Adam(theirs, 0.1, (0.8, 0.95))
    shared, flat.param_groups[0]["lr"] = flat.share_gradients() if compiled else {}, 0.1
    for scale in (1e-7, 0.01, 3, 0.01, 1):
        gradients = [torch.tensor(scale * rng.normal(size=x.shape)).float() for x in ours]
        for weights, gradient in zip(theirs, gradients):
            weights.grad = gradient.clone()
        nn.utils.clip_grad_norm_(theirs, clip or np.inf)
        adam.step()
        for held, gradient in zip(shared.values(), gradients):
            held += gradient.numpy()
        flat.descend_shared(clip) if compiled else flat.descend(gradients, clip)
        torch.testing.assert_close(ours, theirs, atol=1e-6, rtol=1e-5)
        assert not any(held.any() for held in shared.values())
