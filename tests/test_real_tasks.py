"""Goals, many actions, and observations that are wide, pictures, or of no use."""

import itertools
import re

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, Text
from gymnasium.wrappers import TransformReward
from hypothesis import given
from hypothesis import strategies as st
from toys import empty_replay, small, timeless, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.data.spec import OneHot
from deep_hpmd.data.step import RELABELLED, Step
from deep_hpmd.deep.nn.networks import ObservationNetwork
from deep_hpmd.deep.nn.scaling import Inputs, shrunk
from deep_hpmd.envs.goals import Goals
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.hpmd.distributions import pick_several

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


def test_a_relabelled_step_is_paid_for_a_goal_that_its_episode_reached_later():
    env, path = Walk(), [0, 1, 2, 3]
    steps = [
        Step(observation=np.array([x, 10.0]), next_observation=np.array([y, 10.0]))
        for x, y in itertools.pairwise(path)
    ]
    goals, seen = Goals.of(env, Codec(env.observation_space, env.action_space)), set()
    for seed in range(20):
        for old, new in zip(steps, goals.relabelled(steps, seed), strict=True):
            (place, goal), (reached, kept) = new.observation, new.next_observation
            assert (place, reached, kept) == (old.observation[0], old.next_observation[0], goal)
            assert new.reward == (reached == goal)
            seen.add((reached, goal))
    assert seen == {(x, y) for i, x in enumerate(path[1:], 1) for y in path[i:]}


class March(Walk):
    """Episode e goes from 10 e to 10 e + 6, whatever the seed and the actions."""

    start = -30

    def reset(self, *, seed=None, options=None):
        self.start += 10 * (seed != 0)
        self.place, self.goal, self.t = self.start, 29, 0
        return self.shown(), {}

    def step(self, action):
        self.place, self.t = self.place + 1, self.t + 1
        return self.shown(), 0.0, False, self.t == 6, {}


def test_hindsight_looks_to_the_end_of_the_episode_and_follows_the_runs_seed(replays):
    found = []
    for seed, gather in [(0, 2), (0, 9), (1, 9)]:
        tiny(March, steps=18, seed=seed, **{"replay.gather": gather})
        steps = replays[-1].steps
        reached, goal = steps.next_observation[steps.copy == RELABELLED].T
        assert len(goal) == 18 and (reached <= goal).all() and (reached // 10 == goal // 10).all()
        found.append(goal.tolist())
    assert found[0] == found[1] != found[2]


def test_relabelled_steps_do_not_count_as_real(replays):
    tiny(March, steps=18, **{"replay.gather": 18})
    (replay,) = replays
    assert (replay.real, replay.added) == (18, 36)
    starts = replay.sample_starts(200, torch.Generator().manual_seed(0))
    assert (replay.steps.observation[starts, 1] == 29).all()


def test_an_agent_goes_on_with_a_run_that_was_relabelled():
    steps = (run := tiny(Walk, steps=30)).transitions()
    with pytest.warns(UserWarning, match="no longer relabelled"), deep_hpmd.Agent.open(run.dir) as agent:
        seen = {key: x[0] for key, x in steps.observations.items()}
        for _ in range(10):
            agent.observe(seen, 0, 0.0, seen, False, False)
        agent.learn()
    assert agent.run.history[-1]["env_steps"] == 40


def test_goals_that_were_never_asked_for_are_reached():
    run = small(Walk, steps=600, gamma=0.5, **{"model.width": 64, "model.updates": 30})
    assert not run.transitions().rewards.any()
    assert "compute_reward paid 600 steps again" in run.summary["notes"][0]
    asked = {"achieved_goal": [[0], [0], [1], [1]], "desired_goal": [[1], [-1], [2], [0]]}
    assert run.policy.predict(asked, deterministic=True)[0].tolist() == [1, -1, 1, -1]


def test_a_relabelled_run_resumes_as_if_it_had_gone_on():
    first = tiny(Walk, steps=20)
    assert timeless(deep_hpmd.train(Walk, resume=first.dir, steps=40).history) == timeless(
        tiny(Walk, steps=40).history
    )


class Charged(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward - 1, *rest


class Needy(Walk):
    def compute_terminated(self, achieved, desired, info):
        return info["fell"]


@pytest.mark.parametrize(
    ("env", "settings", "words"),
    [
        (lambda: TransformReward(Walk(), lambda reward: 100 * reward), {}, "how TransformReward changes"),
        (Walk, {"env.repeat": 2}, "how env.repeat changes"),
        (lambda: Charged(Walk()), {}, "does not give the rewards"),
        (Needy, {}, "compute_terminated raised KeyError"),
    ],
)
def test_replay_gets_no_reward_that_the_environment_would_not_pay(env, settings, words, replays):
    with pytest.warns(UserWarning, match=f"{words}.*not relabelled"):
        tiny(env, steps=10, **settings)
    assert replays[0].added == 10


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_wrapper_may_give_its_own_rule_and_an_end_may_have_none(replays):
    class Endless(Walk):
        def compute_terminated(self, achieved, desired, info):
            raise NotImplementedError

    class Hundredfold(gymnasium.RewardWrapper):
        def reward(self, reward):
            return 100 * reward

        def compute_reward(self, *goals):
            return self.reward(self.env.compute_reward(*goals))

    tiny(lambda: Hundredfold(Endless()), steps=12)
    assert replays[0].steps.reward.unique().tolist() == [0, 100]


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


@given(st.integers(2049, 10**7), st.data())
def test_the_digits_of_a_large_category_give_it_back(values, data):
    codec = Codec(Dict(big=Discrete(values), small=Discrete(3)), Discrete(2), embedded=True)
    drawn = data.draw(st.lists(st.integers(0, values - 1), max_size=5))
    rows = torch.tensor([[x, x % 3] for x in (0, values - 1, *drawn)]).double()
    one_hot, found = OneHot(codec.spec), torch.empty_like(rows)
    one_hot.fill(found, one_hot(rows))
    assert torch.equal(found, rows) and one_hot.width <= 4 * 64


class Labels(gymnasium.Env):
    """Four labels, each with its own action. They are among 100,000 states, or in 2,000 noisy numbers."""

    action_space, NUMBERS = Discrete(4), (7, 8, 50_007, 99_999)

    def __init__(self, wide):
        self.observation_space = Box(-np.inf, np.inf, (2000,)) if wide else Discrete(100_000)
        self.patterns = np.random.default_rng(0).normal(size=(4, 2000)) if wide else None

    def shown(self, label):
        if self.patterns is None:
            return self.NUMBERS[label]
        return np.float32(self.patterns[label] + self.np_random.normal(0, 0.3, 2000))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.label = int(self.np_random.integers(4))
        return self.shown(self.label), {}

    def step(self, action):
        return self.shown(self.label), float(action == self.label), True, False, {}


@pytest.mark.parametrize("wide", [False, True])
def test_wide_observations_are_learned_with_small_critics(wide):
    run, env = small(lambda: Labels(wide), steps=240, h=1), Labels(wide)
    chosen, _ = run.policy.predict([env.shown(label) for label in range(4)], deterministic=True)
    assert chosen.tolist() == [0, 1, 2, 3]
    assert max(file.stat().st_size for file in (run.dir / "critics").iterdir()) < 400_000


@given(st.integers(1, 5), st.integers(5, 12), st.integers(5, 12))
def test_an_image_is_shrunk_as_torch_pools_it(side, height, width):
    images = torch.rand(2, 3, height, width, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(shrunk(images, side), torch.nn.functional.avg_pool2d(images, side))


def test_replay_keeps_each_frame_once_and_in_bytes():
    space = Dict(depth=Box(0, 5000, (1, 9, 9)), stack=Box(0, 255, (4, 9, 9), np.uint8), x=Box(0, 1, (2,)))
    codec, draws = Codec(space, Discrete(2), keypoints=True), np.random.default_rng(0)
    frames, depths = draws.integers(256, size=(34, 9, 9)), draws.uniform(0, 5000, (31, 1, 9, 9))
    rows = np.array(
        [codec.row({"depth": depths[t], "stack": frames[t : t + 4], "x": [t, 0.5]}) for t in range(31)]
    )
    replay = empty_replay(codec.spec, 20)
    for t in range(30):
        replay.add(Step(observation=rows[t], next_observation=rows[t + 1]))
    columns = replay.steps.observation, replay.steps.next_observation
    for column, wanted in zip(columns, (rows[10:30], rows[11:]), strict=True):
        assert np.array_equal(column[replay.newest(20)], wanted)
    held = {id(x): len(x) for column in columns for pieces in column._rows.values() for x in pieces}
    assert sum(held.values()) == 24 * 81 + 21 * (4 * 81 + 8)


def test_each_channel_has_its_own_scale():
    spec = Codec(Box(0, 5000, (2, 8, 8)), Discrete(2), keypoints=True).spec
    rows = torch.rand(50, 2, 64, generator=torch.Generator().manual_seed(0)) * torch.tensor([[1.0], [5000]])
    inputs = Inputs(spec, rows.device)
    image = inputs.image(rows.flatten(1), inputs.update(rows.flatten(1)))
    assert image.std((0, 2, 3)).tolist() == pytest.approx([1, 1], abs=0.01)


def test_keypoints_move_with_a_thing():
    spec = Codec(Box(0, 255, (1, 33, 33), np.uint8), Discrete(2), keypoints=True).spec
    network = ObservationNetwork("net", Inputs(spec, torch.device("cpu")), [1])
    images = torch.zeros(2, 1, 33, 33)
    images[0, 0, 8:11, 6:9] = images[1, 0, 12:15, 22:25] = 8
    seen = network.seen(network.initial(torch.Generator().manual_seed(0)), torch.zeros(2, 0), images)
    moves = (seen[1] - seen[0])[-network.points :].view(-1, 2)
    assert moves.median(0).values.tolist() == pytest.approx([4 * 4 / 32, 4 * 16 / 32], rel=0.1)
