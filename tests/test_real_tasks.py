"""Goals, parts of an observation that are of no use, and many actions."""

import itertools
import re

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, Text
from gymnasium.wrappers import TransformReward
from toys import small, timeless, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.core.distributions import pick_several
from deep_hpmd.data.journal import Step
from deep_hpmd.envs.goals import Goals
from deep_hpmd.envs.spaces import Codec

LINE = Box(-30, 30, (1,), np.float32)


class Walk(gymnasium.Env):
    """Six steps between two walls. In training the goal is behind one, so no step is ever paid."""

    observation_space, action_space = Dict(achieved_goal=LINE, desired_goal=LINE), Discrete(3, start=-1)

    def compute_reward(self, achieved, desired, info):
        return float(abs(achieved - desired)[0] < 0.5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.t = float(self.np_random.integers(-2, 3)), 0
        self.goal = self.np_random.choice([-3.0, 3.0])
        return self.shown(), {}

    def shown(self):
        return {"achieved_goal": np.float32([self.place]), "desired_goal": np.float32([self.goal])}

    def step(self, action):
        self.place, self.t = np.clip(self.place + action, -2, 2), self.t + 1
        return self.shown(), self.compute_reward(*self.shown().values(), {}), False, self.t == 6, {}


def test_a_relabelled_step_is_paid_for_a_goal_that_its_own_episode_reached_later():
    env, places = Walk(), [[0, 1, 2, 3], [-5, -6, -7]]
    steps = [
        Step(np.array([x, 10.0]), None, 0, 0.0, np.array([y, 10.0]), None, False, False, episode)
        for episode, path in enumerate(places)
        for x, y in itertools.pairwise(path)
    ]
    goals, seen = Goals.of(env, Codec(env.observation_space, env.action_space)), set()
    for seed in range(20):
        for old, new in zip(steps, goals.relabelled(steps, seed), strict=True):
            (place, goal), (reached, kept) = new.observation, new.next_observation
            assert (place, reached, kept) == (old.observation[0], old.next_observation[0], goal)
            assert new.reward == (reached == goal)
            seen.add((reached, goal))
    assert seen == {(x, y) for path in places for i, x in enumerate(path[1:], 1) for y in path[i:]}


def test_goals_that_were_never_asked_for_are_reached():
    run = small(Walk, steps=600, **{"model.width": 64, "model.updates": 30})
    assert not run.transitions().rewards.any()
    assert "compute_reward paid 600 steps again" in run.summary["notes"][0]
    asked = {"achieved_goal": [[0], [0], [1], [1]], "desired_goal": [[1], [-1], [2], [0]]}
    assert run.policy.predict(asked, deterministic=True)[0].tolist() == [1, -1, 1, -1]


def test_a_relabelled_run_resumes_as_if_it_had_gone_on():
    first = tiny(Walk, steps=20)
    assert timeless(deep_hpmd.train(Walk, resume=first.dir, steps=40).history) == timeless(
        tiny(Walk, steps=40).history
    )


def test_rewards_that_the_rule_does_not_give_are_not_relabelled():
    with pytest.warns(UserWarning, match="not relabelled"):
        run = tiny(lambda: TransformReward(Walk(), lambda reward: reward - 1), steps=20)
    assert not run.summary["notes"]


class Told(Walk):
    observation_space = Dict(achieved_goal=LINE, mission=Text(9))

    def shown(self):
        return {"achieved_goal": np.float32([self.place]), "mission": "go"}

    def compute_reward(self, *_):
        return self.place


gymnasium.register("Told-v0", Told, disable_env_checker=True)


def test_the_refusal_of_a_text_gives_the_setting_that_leaves_it_out(capsys):
    command = ["train", "env.id=Told-v0", "steps=1", "run_dir=run", "evaluation.episodes=1"]
    assert main(command) == 2
    assert main([*command, re.search('"(.*)"', capsys.readouterr().err)[1]]) == 0
    assert deep_hpmd.load("run").transitions().observations.keys() == {"achieved_goal"}


class Dial(gymnasium.Env):
    """One of 60 settings pays, and the odd ones are illegal."""

    observation_space, action_space = Box(0, 1, (1,)), Discrete(60)

    def action_masks(self):
        return np.arange(60) % 2 == 0

    def reset(self, *, seed=None, options=None):
        return np.float32([0]), {}

    def step(self, action):
        assert action % 2 == 0
        return np.float32([0]), float(action == 44), False, True, {}


def test_the_best_of_many_actions_is_found_from_a_few_at_each_state():
    run = small(Dial, steps=300, h=2)
    assert max(row["lookahead/targets"] for row in run.history[1:]) == 64 * 18
    assert run.policy.predict([0], deterministic=True, action_masks=Dial().action_masks())[0] == 44


def test_several_picks_differ_and_follow_the_weights():
    weights = torch.tensor([0.6, 0.0, 0.3, 0.1]).expand(5000, -1)
    picked = pick_several(weights.log(), 3, torch.Generator().manual_seed(0))
    assert (picked.sort().values == torch.tensor([0, 2, 3])).all()
    assert (picked[:, 0].bincount() / 5000).tolist() == pytest.approx(weights[0].tolist(), abs=0.02)
