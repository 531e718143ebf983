"""A mask inside the observation, and the value of an illegal action."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from toys import TINY, Corridor, logged, tiny

import deep_hpmd
from deep_hpmd.envs.make import probe
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.logged import encoded
from deep_hpmd.errors import UserError


class Shown(gymnasium.Env):
    """Action a pays a. Each step forbids the action that it counts, and the end allows none."""

    action_space = Discrete(3)

    def __init__(self, key="mask", space=None):
        self.key, self.space = key, space or Box(0, 1, (3,), bool)
        self.observation_space = Dict({"at": Discrete(4), key: self.space})

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return self.shown(0), {}

    def step(self, action):
        assert action != self.t, "an illegal action was taken"
        self.t += 1
        return self.shown(self.t), float(action), self.t == 3, False, {}

    def shown(self, t):
        return {"at": t, self.key: ((np.arange(3) != t) & (t < 3)).astype(self.space.dtype)}


@pytest.mark.parametrize(
    ("key", "space", "settings"),
    [
        ("mask", None, {}),
        ("action_mask", Box(-np.inf, np.inf, (3,)), {"model": "simulator"}),
        ("mask", MultiDiscrete([2] * 3), {"env.copies": 2}),
    ],
)
def test_a_mask_in_the_observation_holds_in_training_and_after_it(key, space, settings):
    env = Shown(key, space)
    run = tiny(lambda: Shown(key, space), steps=30, **settings | {"evaluation.episodes": 1})
    policy, seen = deep_hpmd.load(run.dir).policy, [env.shown(t) for t in range(3)]
    assert (policy.probabilities(seen) == 0).tolist() == np.eye(3).tolist()
    assert np.isneginf(policy.q_values(seen)).tolist() == np.eye(3).tolist()
    assert set(policy.at(0).predict(seen[2:] * 50)[0]) == {0, 1}
    assert deep_hpmd.train(lambda: Shown(key, space), resume=run.dir, steps=40).summary["env_steps"] == 40


def test_the_search_counts_on_no_illegal_action():
    run = tiny(Shown, method="mcts", steps=30, gamma=0.5, h=3, **{"lookahead.simulations": 16})
    assert run.policy.q_values(Shown().shown(0)).tolist() == [-np.inf, 1 + 2 / 2 + 1 / 4, 2 + 2 / 2 + 1 / 4]


def test_an_export_reads_the_mask_from_the_observation():
    tiny(Shown, steps=0).policy.export("policy.pt2")
    seen = {"at": torch.zeros(3, dtype=torch.int64), "mask": torch.eye(3, dtype=torch.bool).flip(0)}
    assert torch.export.load("policy.pt2").module()(seen).tolist() == [2, 1, 0]


@pytest.mark.filterwarnings("ignore:These settings")
def test_an_agent_reads_it_too():
    env = Shown()
    with deep_hpmd.Agent(env.observation_space, env.action_space, **TINY) as agent:
        assert {agent.act(env.shown(1)) for _ in range(30)} == {0, 2}
        with pytest.raises(UserError, match="illegal"):
            agent.observe(env.shown(1), 1, 0.0, env.shown(2), False, False)


def test_a_mask_may_be_nested_and_given_for_each_dimension():
    space = Dict(a=Box(0, 1, (2,)), b=Dict(action_mask=Tuple([MultiBinary(2), MultiBinary(3)])))
    seen = {"a": np.zeros(2), "b": {"action_mask": ([0, 1], [1, 0, 1])}}
    assert Codec(space, MultiDiscrete([2, 3])).mask_in(seen).tolist() == [0, 0, 0, 1, 0, 1]


def test_a_mask_of_something_else_forbids_nothing():
    for space in (MultiBinary(4), Box(0, 255, (3,), np.uint8)):
        assert not Codec(Dict(mask=space), Discrete(3)).spec.masked
    with pytest.warns(UserWarning, match="4 entries"):
        assert not Codec(Dict(action_mask=MultiBinary(4)), Discrete(3)).spec.masked
    other = type("Other", (Shown,), {"action_masks": lambda self: [1, 1, 0]})()
    assert probe(other).spec.masked and probe(other).mask_in(other.shown(0)) is None


def test_a_run_that_did_not_read_the_mask_goes_on_without_it():
    stored = Codec(Shown().observation_space, Discrete(3), shown=False).to_json()
    assert probe(Shown(), stored).to_json() == Codec.from_json(stored).to_json() == stored


def test_an_illegal_action_is_worth_minus_infinity():
    policy = tiny(Corridor(masked=True, prize=-1), steps=20).policy
    assert np.isneginf(policy.q_values(3, action_masks=[1, 0, 1])).tolist() == [False, True, False]
    assert policy.q_values(3, 0, action_masks=[1, 0, 1]) == -np.inf < policy.q_values(3, 0)


def test_logs_have_their_masks_in_their_observations():
    env = Shown()
    steps = logged(env, 9, lambda seen: (seen["at"] + 1) % 3)
    assert encoded(steps, probe(env)).legal.tolist() == steps.observations["mask"].tolist()
    assert tiny(None, data=steps, iterations=1).policy.probabilities(env.shown(1))[1] == 0
