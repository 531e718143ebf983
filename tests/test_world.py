"""The world model's parts against closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from deep_hpmd.data.spec import Spec
from deep_hpmd.data.window import Window
from deep_hpmd.deep.model.encoder import Encoder
from deep_hpmd.deep.model.heads import CategoricalHead, RewardAndTerminationHead
from deep_hpmd.deep.model.settings import WorldSettings
from deep_hpmd.deep.nn.networks import MLP
from deep_hpmd.deep.nn.settings import OptimiserSettings
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.errors import UserError

CPU = torch.device("cpu")


def encoder(*categories):
    bounds = (0.0,) * len(categories)
    return Encoder(Window(Spec(categories, bounds, bounds, actions=2), 1), 0, WorldSettings(width=8), CPU)


@given(seed=st.integers(0, 10**6), scale=st.sampled_from([0, 1e-4, 1, 1e5]), ends=st.floats(0, 1))
def test_an_untrained_payoff_is_the_mean_reward_and_the_share_that_goes_on(seed, scale, ends):
    draws = np.random.default_rng(seed)
    rewards = torch.tensor(scale * draws.standard_t(2, 60))
    terminated, payoff = torch.tensor(draws.random(60) < ends), RewardAndTerminationHead(16, CPU)
    payoff.observe(rewards, terminated)
    each = payoff.two_hot(rewards, terminated) @ payoff.readout
    assert each[:, 0].tolist() == pytest.approx(rewards.tolist(), rel=1e-4, abs=1e-5 * scale)
    reward, going_on = payoff.mean(torch.zeros(1, payoff.width))
    assert reward.item() == pytest.approx(rewards.mean().item(), abs=1e-4 * scale)
    assert going_on.item() == pytest.approx(1 - terminated.double().mean().item(), abs=1e-5)


@pytest.mark.parametrize("count", [1, 2, 4, 9])
def test_drawn_categories_are_unbiased_at_every_count(count):
    chances = torch.tensor([0.4, 0.05, 0.3, 0.15, 0.1, 0.7, 0.3])
    drawn, shares = CategoricalHead(encoder(5, 2)).draw(
        chances.log().expand(20_000, -1), count, torch.Generator().manual_seed(0)
    )
    assert (shares[..., None] * drawn).sum(1).mean(0).tolist() == pytest.approx(chances.tolist(), abs=0.01)


def test_a_latent_state_decodes_to_its_observation():
    rows, coder = torch.tensor([[1e6 + 0.5, 2, 7, 0], [1e6 - 1.5, 0, 7, 1]]).double(), encoder(0, 3, 0, 2)
    coder.observe(rows, rows)
    assert coder.decode(coder.read({}, coder.prepare(rows), None)).numpy() == pytest.approx(
        rows.numpy(), abs=1e-6
    )


def test_the_optimiser_solves_least_squares_on_inputs_that_nearly_coincide():
    generator, network = torch.Generator().manual_seed(0), MLP("line", [4, 1])
    inputs = torch.randn(200, 1, generator=generator) + 0.02 * torch.randn(200, 4, generator=generator)
    true = torch.tensor([[1.0], [-2.0], [0.5], [1.5]])
    trainer = Trainer("line", network.initial(generator), OptimiserSettings(rate=0.03), memory=20)
    for _ in range(400):
        trainer.step((network(trainer.weights, inputs) - (inputs @ true + 1)).square().mean())
    assert (trainer.average["line.0.weight"] - true).abs().max() < 0.05


def test_without_a_rotation_the_optimiser_is_adamw():
    generator, settings = torch.Generator().manual_seed(0), OptimiserSettings(rate=0.03, weight_decay=0.1)
    kernel, images = (
        torch.randn(4, 3, 3, 3, generator=generator),
        torch.randn(2, 3, 8, 8, generator=generator),
    )
    images = images.contiguous(memory_format=torch.channels_last)  # its gradients have other strides
    trainer, theirs = Trainer("model", {"kernel": kernel}, settings, 1), kernel.clone().requires_grad_()
    adam = torch.optim.AdamW([theirs], 0.03, (0.9, 0.99), 1e-9, 0.1)
    for _ in range(10):
        trainer.step(torch.conv2d(images, trainer.weights["kernel"]).square().mean())
        adam.zero_grad()
        torch.conv2d(images, theirs).square().mean().backward()
        adam.step()
    torch.testing.assert_close(trainer.average["kernel"], theirs.detach())


@pytest.mark.parametrize("spoiled", [0, 5])
def test_a_loss_that_is_no_number_ends_the_fit_with_its_remedy(spoiled):
    network = MLP("line", [4, 1])
    trainer = Trainer("critic", network.initial(torch.Generator().manual_seed(0)), OptimiserSettings(), 1)
    with pytest.raises(UserError, match=r"Lower critic\.rate"), trainer.fitting():
        for k in range(7):
            trainer.step(
                network(trainer.weights, torch.ones(2, 4)).sum() * (torch.nan if k == spoiled else 1)
            )


def test_a_fresh_cue_enters_the_networks_at_full_size():
    """It neither persists nor answers to an action, and may still decide the reward."""
    now, noise = torch.randn(2, 500, 2, generator=torch.Generator().manual_seed(0)).double()
    following, coder = torch.stack([now[:, 0], noise[:, 1]], -1), encoder(0, 0)
    coder.observe(now, following)
    assert coder.read({}, coder.prepare(now), None).std(0).tolist() == pytest.approx([1, 1], abs=0.1)
