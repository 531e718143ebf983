"""A user's parts: each is written to equal a built-in one, or has a known answer."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium.wrappers import TimeLimit
from hypothesis import given
from hypothesis import strategies as st
from toys import QUIET, Corridor, small, timeless, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.errors import UserError

MANUAL = (Path(__file__).parents[1] / "docs" / "extending.md").read_text()
EXAMPLE = re.search(r"```python\n(# tsallis.py.*?)```", MANUAL, re.DOTALL)[1]
exec(EXAMPLE, NAMES := {})
Tsallis = NAMES["Tsallis"]


def random_mdp(seed=0):
    rng = np.random.default_rng(seed)
    legal = rng.random((6, 3)) < 0.7
    legal[:, 0] = True
    return deep_hpmd.TabularMDP(rng.dirichlet(np.ones(6) / 3, (6, 3)), rng.random((6, 3)), legal=legal)


def exact(seed=0, **settings):
    settings = {"method": "exact", "gamma": 0.9, "h": 2, "iterations": 6} | QUIET | settings
    return deep_hpmd.train(random_mdp(seed), **settings)


def policies(run):
    return np.array([run.policy.at(k).probabilities(np.arange(6)) for k in range(run.policy.iteration + 1)])


class Entropy:
    def potential(self, pi):
        return torch.xlogy(pi, pi).sum(-1)

    def gradient(self, pi):
        return pi.log() + 1

    def project(self, dual):
        return dual.softmax(-1)


@pytest.mark.parametrize("steps", [{"name": "constant", "eta": 2}, {"name": "adaptive"}, {"name": "greedy"}])
@pytest.mark.parametrize("beta", [1, 0.8])
def test_tsallis_at_two_is_the_euclidean_map(steps, beta):
    settings = {"stepsize": steps, "policy.beta": beta}
    ours, theirs = exact(mirror="euclidean", **settings), exact(mirror=Tsallis(2), **settings)
    assert policies(theirs) == pytest.approx(policies(ours), abs=1e-8)


@pytest.mark.parametrize("policy", ["table", "on_demand"])
def test_the_negative_entropy_is_the_kl_map(policy):
    settings = {"stepsize": "shared", "policy": policy, "iterations": 3}
    assert policies(exact(mirror=Entropy, **settings)) == pytest.approx(policies(exact(**settings)), abs=1e-8)


@given(seed=st.integers(0, 1000), q=st.floats(1.1, 3))
def test_theorem_4_1_holds_for_tsallis_maps(seed, q):
    run = exact(seed, mirror={"name": Tsallis, "kwargs": {"q": q}})
    assert all(row["gap"] <= row["bound"] + 1e-9 for row in run.history)
    assert run.history[-1]["gap"] < run.history[0]["gap"] / 2 + 1e-9


def test_the_manuals_example_trains_resumes_evaluates_and_exports_by_name(capsys):
    assert len(EXAMPLE.splitlines()) < 30
    Path("tsallis.py").write_text(EXAMPLE)
    command = re.search(r"deep-hpmd train (.*)", MANUAL)[1].split()
    assert main(["train", *command, "iterations=2", "run_dir=run"]) == 0
    assert main(["train", "resume=run", "iterations=4"]) == 0
    assert "Finished 4 iterations" in capsys.readouterr().out
    assert main(["evaluate", "run", "--episodes", "1"]) == main(["export", "run", "--out", "pi.pt2"]) == 0
    with pytest.raises(UserError, match="Pass it as mirror="):
        deep_hpmd.load("run")
    assert deep_hpmd.load("run", mirror="tsallis:Tsallis").policy.iteration == 4


def test_an_object_is_passed_again_to_resume(capsys):
    folder = exact(mirror=Tsallis(), iterations=3).dir
    with pytest.raises(UserError, match="Pass it as mirror="):
        deep_hpmd.train(random_mdp(), resume=folder, iterations=6)
    assert main(["export", str(folder), "--out", "pi.pt2"]) == 2 and "mirror=" in capsys.readouterr().err
    resumed = deep_hpmd.train(random_mdp(), resume=folder, iterations=6, mirror=Tsallis())
    assert timeless(resumed.history) == timeless(exact(mirror=Tsallis()).history)


class TheoremsRule:
    def __init__(self, gamma, h):
        self.rate = gamma ** (2 * h)

    def eta(self, k, distance, spread):
        return distance / self.rate ** (k + 1)


class Normalised:
    def eta(self, k, distance, spread):
        return 0.5 / spread


def test_a_rule_can_be_the_theorems_and_is_not_needed_to_load():
    run = deep_hpmd.load(exact(stepsize=TheoremsRule, policy="on_demand").dir)
    assert policies(run) == pytest.approx(policies(exact(stepsize="adaptive")), abs=1e-8)


def test_a_rule_serves_continuous_actions():
    runs = [
        tiny("Pendulum-v1", steps=30, stepsize=rule)
        for rule in (Normalised, {"eta": 0.5, "name": "constant", "per_state": False, "warmup": 1})
    ]
    assert [row["eta"] for row in runs[0].history] == pytest.approx([row["eta"] for row in runs[1].history])


class Table:
    """Also counts its fits, which only its `state_dict` keeps."""

    def __init__(self, actions):
        self.actions, self.fits = actions, 0

    def fit(self, observations, targets, weights, generator):
        self.fits += 1
        q = targets.new_zeros(6, self.actions).index_copy(0, observations[:, 0].long(), targets)
        return {"q": q, "fits": torch.tensor(self.fits)}

    def q_values(self, theta, observations):
        return theta["q"][observations[:, 0].long()] + theta["fits"]

    def state_dict(self):
        return {"fits": self.fits}

    def load_state_dict(self, state):
        self.fits = state["fits"]


@pytest.mark.parametrize("policy", ["table", "on_demand"])
def test_a_critic_can_be_a_table_and_keeps_its_state(policy):
    folder, built_in = exact(critic=Table, policy=policy, iterations=2).dir, exact()
    deep_hpmd.train(random_mdp(), resume=folder, critic=Table, iterations=6)
    run = deep_hpmd.load(folder, critic=Table)
    assert policies(run) == pytest.approx(policies(built_in), abs=1e-8)
    assert run.policy.q_values(0)[0] == pytest.approx(built_in.policy.q_values(0)[0] + 6)


class FullTree:
    def __init__(self, model, value, gamma, h, actions):
        self.model, self.value, self.gamma, self.h, self.actions = model, value, gamma, h, actions

    def estimate(self, states, actions, generator, depth=1):
        states, rewards, going_on = self.model.step(states, actions, generator)
        if depth == self.h:
            return rewards + self.gamma * going_on * self.value(states, generator)
        q = [
            self.estimate(states, torch.full_like(actions, a), generator, depth + 1)
            for a in range(self.actions)
        ]
        return rewards + self.gamma * going_on * torch.stack(q).amax(0)


def test_a_lookahead_can_be_exact_and_search_the_learned_model():
    settings = {"method": "exact", "h": 3, "iterations": 3, "env.kwargs.size": 4} | QUIET
    ours, theirs = (deep_hpmd.train("deep_sea", lookahead=x, **settings) for x in ("exact", FullTree))
    assert theirs.policy.q_values(np.arange(16)) == pytest.approx(ours.policy.q_values(np.arange(16)))
    policy = small(TimeLimit(Corridor(), 20), lookahead=FullTree).policy
    assert policy.predict(np.arange(2, 6), deterministic=True)[0].tolist() == [1, 1, 1, 1]


def test_a_lookahead_keeps_its_state():
    class Counting:
        calls = 0

        def estimate(self, states, actions, generator):
            self.calls += 1
            return torch.full(actions.shape, float(self.calls))

        def state_dict(self):
            return {"calls": self.calls}

        def load_state_dict(self, state):
            self.calls = state["calls"]

    folder = exact(lookahead=Counting, iterations=2).dir
    run = deep_hpmd.train(random_mdp(), resume=folder, lookahead=Counting, iterations=5)
    assert run.policy.q_values(0)[0] == 5


class KnownCorridor:
    deterministic = True

    def step(self, observations, actions, generator):
        following = (observations + actions[:, None] - 1).clamp(0, 4)
        won = following[:, 0] == 4
        return following, won.float(), ~won


class CountedCorridor:
    """Remembers what followed each pair."""

    deterministic = True

    def fit(self, observations, actions, next_observations, rewards, terminated, generator):
        self.table = observations.new_zeros(5, 3, 3)
        self.table[observations[:, 0].long(), actions] = torch.stack(
            [next_observations[:, 0], rewards, ~terminated], 1
        )
        return {"steps": len(rewards)}

    def step(self, observations, actions, generator):
        found = self.table[observations[:, 0].long(), actions]
        return found[:, :1], found[:, 1], found[:, 2]


@pytest.mark.parametrize(
    ("model", "parts"), [(KnownCorridor, {}), (KnownCorridor, {"leaf": "rollouts"}), (CountedCorridor, {})]
)
def test_a_model_gives_the_true_values_and_only_a_known_one_is_a_simulator(model, parts):
    run = small(TimeLimit(Corridor(), 20), model=model, **parts)
    assert run.policy.q_values(np.arange(2, 6))[:, 2] == pytest.approx(0.9 ** np.arange(3, -1, -1), abs=0.05)
    assert (run.summary["simulator_steps"] > 0) == (model is KnownCorridor)
    assert run.history[-1].get("model/steps") == (600 if model is CountedCorridor else None)


def part(**methods):
    return type("Mine", (), {name: staticmethod(method) for name, method in methods.items()})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mirror": "nowhere:Map"}, "Cannot import nowhere"),
        ({"mirror": "math:pi"}, "names no class"),
        ({"mirror": "tsallis"}, "or your own `module:Class`"),
        ({"critic": "pathlib:Path"}, "Path is no critic. Give it the methods: fit, q_values"),
        ({"mirror": {"name": Tsallis, "kwargs": {"p": 2}}}, "Correct mirror.kwargs"),
        ({"mirror": part(potential=abs, gradient=abs, project=torch.ones_like)}, "left the simplex"),
        ({"mirror": part(potential=abs, gradient=torch.sum, project=abs)}, "`gradient` gave shape"),
        ({"stepsize": part(eta=lambda *_: math.nan)}, "`eta` gave nan"),
        ({"critic": part(fit=lambda *_: [1], q_values=abs), "policy": "on_demand"}, "dict of tensors"),
        ({"lookahead": part(estimate=lambda states, *_: states[:, None])}, r"Return a tensor of shape"),
        ({"lookahead": part(estimate=lambda states, *_: states / 0)}, "NaN or infinity"),
        ({"model": KnownCorridor}, "method=deep"),
    ],
)
def test_a_faulty_part_is_named(settings, message):
    with pytest.raises(UserError, match=message):
        exact(**settings)
