"""Spaces that real tasks have and toys seldom do, and the limits on them."""

import re

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Text, Tuple
from toys import TINY, Cue, logged, tiny

import deep_hpmd
from deep_hpmd.deep.model.history import longest
from deep_hpmd.deep.policy import cloning
from deep_hpmd.deep.policy.settings import CloneSettings
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError

LINE, RGB = Box(0, 1, (1,)), Box(0, 255, (6, 7, 3), np.uint8)


class Noise(gymnasium.Env):
    """Shows samples of its space, and keeps them."""

    def __init__(self, observations, actions=None):
        self.observation_space, self.action_space, self.shown = observations, actions or Discrete(2), []

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        self.shown.append(self.observation_space.sample())
        return self.shown[-1], 0.0, False, False, {}


def test_a_depth_map_is_a_channel_and_colours_beside_it_are_stored_as_bytes():
    env = Noise(Dict(depth=Box(0, 5000, (6, 7)), rgb=RGB, speed=LINE))
    run = tiny(env, steps=10)
    assert run.policy.task.codec.spec.image == (4, 6, 7)
    assert (run.dir / "journal.bin").stat().st_size == 11 * (29 + 3 * 42 + 4 * (42 + 1))
    for stored in (run, tiny(None, start=run, iterations=0)):
        for key, values in stored.transitions().next_observations.items():
            assert np.array_equal(values, [shown[key] for shown in env.shown])


def test_colours_that_were_rescaled_behind_their_space_are_not_rounded_to_black():
    dimmed = {"rgb": np.full(RGB.shape, 0.5), "speed": [0.5]}
    with pytest.raises(UserError, match=r"observation\['rgb'\] is not the whole numbers"):
        tiny(Cue(Dict(rgb=RGB, speed=LINE), Discrete(2), [dimmed], [0]), steps=10)


def test_an_empty_part_has_a_row_for_each_step():
    run = tiny(Noise(Dict(x=LINE, none=Box(0, 1, (0,)))), steps=10)
    seen = run.transitions().observations
    assert seen["none"].shape == run.model.predict(seen, 0).next_observation["none"].shape == (10, 0)


def test_logs_of_ten_choices_of_five_are_learned_from():
    env = Noise(LINE, MultiDiscrete([5] * 10))
    run = tiny(None, data=logged(env, 60), iterations=1)
    assert run.policy.task.codec.action_space == env.action_space and run.summary["iterations"] == 1


@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (4, 200_000)])
def test_a_clones_linear_fit_is_ridge_regression_however_wide(shape):
    draws = torch.Generator().manual_seed(0)
    columns, actions = torch.randn(shape, generator=draws), torch.randn(shape[0], 2, generator=draws)
    u, s, vt = np.linalg.svd(np.c_[columns, np.ones(shape[0])], full_matrices=False)
    wanted = vt.T * (s / (s**2 + 1e-6 * shape[0])) @ u.T @ actions.numpy()
    fit = cloning._linear(columns, actions, torch.ones(shape[0], 1).double(), CloneSettings(rounds=0))
    np.testing.assert_allclose(np.r_[fit["gains"], fit["offset"][None]], wanted, rtol=1e-4)


def test_factored_actions_leave_room_for_memory():
    """An earlier step takes 51 columns, so five fit into 256. Joint actions would leave room for one."""
    run = tiny(Noise(LINE, MultiDiscrete([5] * 10)), steps=10)
    assert longest(run.policy.task.codec.window) == 6


class Wish(Noise):
    def compute_reward(self, achieved, desired, info):
        return 0.0


def test_nested_goals_are_relabelled_and_those_that_do_not_fit_are_not():
    goal = Dict(place=LINE, grip=Discrete(2))
    run = tiny(Wish(Dict(achieved_goal=goal, desired_goal=goal)), steps=10, replay={"cut": 5})
    assert "paid 10 steps again" in run.summary["notes"][0]
    with pytest.warns(UserWarning, match="do not fit desired_goal"):
        run = tiny(
            Wish(Dict(achieved_goal=Discrete(99), desired_goal=Discrete(2))), steps=10, replay={"cut": 5}
        )
    assert not run.summary["notes"]


def test_the_refusal_of_a_text_gives_python_that_serves_an_agent():
    env = Noise(Dict({"mission": Text(9), "joint: angles": LINE}))
    with pytest.raises(UserError) as refusal:
        Codec(env.observation_space, env.action_space)
    filtered = eval(re.search(r"in Python with (.*)\.$", str(refusal.value))[1])
    with deep_hpmd.Agent(filtered.observation_space, env.action_space, **TINY) as agent:
        assert agent.act(env.reset()[0]) in env.action_space


@pytest.mark.parametrize(
    ("observations", "actions", "words"),
    [
        (LINE, Tuple((Discrete(4000), Box(0, 1, (17,)))), "4,000 options times 17 continuous numbers"),
        (Dict(rgb=RGB, label=Discrete(2**24 + 1)), None, "over 16,777,216 values"),
        (Dict(inner=Dict(x=LINE, note=Text(9))), None, r"observation\['inner'\]\['note'\] is a Text"),
    ],
    ids=["mixed", "category", "text"],
)
def test_a_space_past_a_limit_is_refused_before_any_step(observations, actions, words):
    env = Noise(observations, actions)
    with pytest.raises(UserError, match=words):
        tiny(env, steps=10)
    assert not env.shown
