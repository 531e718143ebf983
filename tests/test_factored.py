"""Actions that are several choices, or mix choices with numbers."""

import itertools

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from hypothesis import given
from hypothesis import strategies as st
from toys import small, timeless, tiny

import deep_hpmd
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd import mirror
from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.factored import Factored
from deep_hpmd.hpmd.stepsize import Scheduled
from deep_hpmd.hpmd.update import Update


class Bandit(gymnasium.Env):
    """One step, at one of two sides."""

    observation_space = Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = int(self.np_random.integers(2))
        return self.shown(), {}

    def shown(self):
        return self.side if isinstance(self.observation_space, Discrete) else np.float32([2 * self.side - 1])

    def step(self, action):
        assert self.action_space.contains(action)
        return self.shown(), float(self.paid(action)), True, False, {}


class Tools(Bandit):
    """Each tool has its own best setting, and the side says which tool is better."""

    action_space = Dict(setting=Box(10, 30, (1,)), tool=Discrete(2, start=5))

    def paid(self, action):
        tool = action["tool"] - 5
        return 0.5 * (tool == self.side) - ((action["setting"][0] - (15, 25)[tool]) / 10) ** 2


class NumberedTools(Tools):
    observation_space = Discrete(2)  # whose model has no gradient


class Dials(Bandit):
    def __init__(self, count):
        self.action_space, self.best = MultiDiscrete([5] * count), np.arange(count) % 4

    def paid(self, action):
        return (action == self.best + self.side).sum()


@pytest.fixture(scope="module")
def tools(tmp_path_factory):
    return small(Tools, run_dir=tmp_path_factory.mktemp("tools"))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(0, 99))
def test_a_factored_step_is_the_joint_step_along_a_sum(sizes, seed):
    family = Factored(tuple(sizes), 0, 0.1)
    joint = (
        torch.tensor(list(itertools.product(*map(range, sizes)))) + torch.tensor([0, *sizes]).cumsum(0)[:-1]
    )
    outputs, scores = torch.randn(2, 3, sum(sizes), generator=torch.Generator().manual_seed(seed)).double()
    pi, log_eta = family.from_outputs(outputs, None), torch.tensor(0.7).double()
    stepped = Update(family, mirror.KL, Scheduled(1.0), 0.8).step(0, pi, scores, None, log_eta)
    listed = Update(Categorical(len(joint)), mirror.KL, Scheduled(1.0), 0.8)
    wanted = listed.step(0, pi[:, joint].sum(-1), scores[:, joint].sum(-1), None, log_eta)
    assert torch.allclose(stepped[:, joint].sum(-1), wanted)
    assert torch.allclose(family.entropy(stepped), listed.family.entropy(wanted))


@pytest.mark.parametrize(
    "space",
    [
        Tuple([Box(-2, 3, (2, 1)), Discrete(3, start=-1), Dict(on=MultiBinary(2), x=Box(0, 1, ()))]),
        MultiDiscrete([[7, 9], [100, 3]], start=[[0, 1], [-5, 2]]),
        Box(-20, 20, (3,), np.int16),
    ],
)
def test_an_action_survives_the_learners_form(space):
    codec, flat = Codec(Discrete(2), space), lambda x: gymnasium.spaces.flatten(space, x)
    space.seed(0)
    for action in (space.sample() for _ in range(20)):
        vector = codec.encode_actions(action)[0]
        traced = torch.utils._pytree.tree_map(lambda x: x[0].numpy(), codec.traceable()[1](vector))
        for found in (codec.decode(vector[0]), codec.retaken(codec.taken(action)), traced):
            assert flat(found) == pytest.approx(flat(action), abs=1e-6)
        assert space.contains(codec.decode(vector[0]))


def test_the_setting_follows_the_choice(tools):
    for predict in (tools.policy.predict, tools.planner().predict):
        chosen = predict([[-1], [1]], deterministic=True)[0]
        assert [x["tool"] for x in chosen] == [5, 6]
        assert [x["setting"][0] for x in chosen] == pytest.approx([15, 25], abs=1.5)
    asked = {"setting": [[15], [25]], "tool": [5, 6]}
    assert tools.policy.q_values([-1], asked) == pytest.approx([0.5, 0], abs=0.15)
    assert tools.model.predict([-1], asked).reward == pytest.approx([0.5, 0], abs=0.1)


def test_it_does_so_without_gradients():
    chosen = small(NumberedTools, h=2, steps=420).policy.predict([0, 1], deterministic=True)[0]
    assert [(x["tool"], x["setting"][0]) for x in chosen] == [
        (tool, pytest.approx(best, abs=2)) for tool, best in ((5, 15), (6, 25))
    ]


def test_mixed_actions_are_exported_and_cloned(tools):
    tools.policy.export("policy.onnx")
    sides = np.float32([[-1], [1]])
    settings, chosen = onnxruntime.InferenceSession("policy.onnx").run(None, {"observations": sides})
    wanted = tools.policy.predict(sides, deterministic=True)[0]
    assert chosen.tolist() == [5, 6] and settings[:, 0] == pytest.approx(
        [x["setting"][0] for x in wanted], 1e-4
    )
    cloned = tiny(None, start=tools, iterations=1, **{"critic.width": 16}).policy.at(0)
    for action, taught in zip(cloned.predict(sides, deterministic=True)[0], wanted, strict=True):
        assert action["tool"] == taught["tool"] and action["setting"] == pytest.approx(
            taught["setting"], abs=1
        )


def test_a_mixed_run_resumes_as_if_it_had_gone_on():
    resumed = deep_hpmd.train(Tools, resume=tiny(Tools, steps=20).dir, steps=40)
    assert timeless(resumed.history) == timeless(tiny(Tools, steps=40).history)


def test_ten_choices_of_five_are_learned_from_far_fewer_steps_than_combinations():
    policy = small(lambda: Dials(10), h=2, **{"model.width": 64}).policy
    assert policy.predict([[-1], [1]], deterministic=True)[0].tolist() == [
        (Dials(10).best + side).tolist() for side in (0, 1)
    ]
    with pytest.raises(UserError, match="too many"):
        policy.probabilities([1])


def test_choices_that_can_be_listed_keep_their_joint_interface():
    run = tiny(lambda: Dials(3), steps=20)
    policy, legal = deep_hpmd.load(run.dir).policy, np.arange(125) % 7 == 3
    table = policy.probabilities([1]).reshape(5, 5, 5)
    product = np.einsum("i,j,k", table.sum((1, 2)), table.sum((0, 2)), table.sum((0, 1)))
    assert table == pytest.approx(product) and table.sum() == pytest.approx(1)
    assert policy.q_values([1])[2 * 25 + 4] == policy.q_values([1], [2, 0, 4])
    best = policy.predict([1], deterministic=True, action_masks=legal)[0]
    assert np.ravel_multi_index(best, (5, 5, 5)) == (table.ravel() * legal).argmax()
    assert legal[np.ravel_multi_index(run.planner().predict([1], action_masks=legal)[0], (5, 5, 5))]


def test_an_agent_that_is_given_masks_keeps_joint_actions():
    legal = np.arange(125) == 7
    with deep_hpmd.Agent(Bandit.observation_space, Dials(3).action_space, run_dir="run") as agent:
        action = agent.act([1], action_masks=legal)
        agent.observe([1], action, 0.0, [1], True, False, action_masks=legal)
        assert action.tolist() == [0, 1, 2] == agent.act([1], action_masks=legal).tolist()


def test_what_cannot_take_factored_actions_is_refused_at_once():
    with pytest.raises(UserError, match="Only the default parts"):
        tiny(Tools, lookahead="mcts")
    masked = type("Masked", (Dials,), {"action_masks": lambda self: np.ones(50)})
    with pytest.raises(UserError, match="Action masks need choices alone"):
        tiny(lambda: masked(10))
