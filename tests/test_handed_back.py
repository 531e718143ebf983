"""A run's model, planner and Q values, against dynamics that are known."""

from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from scipy.stats import spearmanr
from toys import Corridor, Cue, Fall, Glow, Tank, logged, small, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.errors import UserError
from deep_hpmd.plots import what_if

LEVELS = np.linspace(999, 1001.5, 6)[:, None]
BEST = (4 - 0.8 * (LEVELS - 1000)).clip(2, 4)


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    run = small(
        Tank, data=logged(Tank(), 600), steps=0, iterations=20, run_dir=tmp_path_factory.mktemp("tank")
    )
    return deep_hpmd.load(run.dir)


def test_the_model_predicts_in_the_plants_units(tank):
    valves = np.linspace(2.2, 3.8, 6)[:, None]
    step, true = tank.model.predict(LEVELS, valves), Tank.following(LEVELS, valves)
    assert step.next_observation == pytest.approx(true, abs=0.05)
    assert step.reward == pytest.approx(-((true[:, 0] - 1001) ** 2), abs=0.6)
    assert step.termination.max() < 0.01
    one = tank.model.predict(LEVELS[2], valves[2])
    assert one.next_observation == pytest.approx(step.next_observation[2]) and one.reward.shape == ()
    fan = tank.model.predict(LEVELS[0], valves).next_observation
    assert fan == pytest.approx(Tank.following(LEVELS[0], valves), abs=0.05)


def test_a_rollout_follows_each_plan(tank):
    plans, true = np.random.default_rng(0).uniform(2, 4, (6, 5, 1)), [LEVELS]
    for t in range(5):
        true.append(Tank.following(true[-1], plans[:, t]))
    found = tank.model.rollout(LEVELS, plans)
    assert found.next_observation == pytest.approx(np.stack(true[1:], 1), abs=0.1)
    assert tank.model.rollout(LEVELS[1], plans[1]).reward == pytest.approx(found.reward[1], abs=1e-4)
    for bad in (plans[:3], []):
        with pytest.raises(UserError, match="plans do not fit"):
            tank.model.rollout(LEVELS, bad)
    with pytest.raises(UserError, match="out of range"):
        tank.model.predict(LEVELS[0], [5.0])


def test_uncertainty_ranks_the_errors_and_is_near_one_far_away(tank):
    levels, valves = np.random.default_rng(0).uniform([995, 2], [1005, 4], (300, 2)).T[..., None]
    step = tank.model.predict(levels, valves)
    errors = abs(step.next_observation - Tank.following(levels, valves))[:, 0]
    assert spearmanr(step.uncertainty, errors).statistic > 0.6
    assert tank.model.predict([1000.0], [3.0]).uncertainty < 0.1
    assert tank.model.predict([[950.0], [1050.0]], [3.0]).uncertainty.min() > 0.9


def test_the_planner_and_q_values_know_the_best_valve(tank):
    planner = tank.planner(h=2)
    assert planner.predict(LEVELS, deterministic=True)[0] == pytest.approx(BEST, abs=0.25)
    assert Tank.action_space.contains(planner.predict(LEVELS[0])[0])
    valves = np.linspace(2, 4, 21)[:, None]
    for level, wanted in zip(LEVELS, BEST, strict=True):
        assert valves[tank.policy.q_values(level, valves).argmax()] == pytest.approx(wanted, abs=0.5)
    with pytest.raises(UserError, match="`h` cannot be"):
        tank.planner(h=0)


def test_a_deep_search_finds_a_prize_that_the_policy_has_not():
    settings = {"steps": 300, "replay.warmup": 300, "model.updates": 90, "model.curiosity": 0, "h": 1}
    run = small(lambda: Corridor(masked=True), stepsize={"eta": 1e-9}, lookahead={"width": 9}, **settings)
    assert run.policy.probabilities(2) == pytest.approx([1 / 3] * 3)
    assert run.planner(h=4).predict([2, 3, 4, 5])[0].tolist() == [1] * 4
    assert run.planner(h=4).predict(4, action_masks=[1, 1, 0])[0] != 1
    step = run.model.predict([2, 5], [1, 1], action_masks=[[1, 1, 1], [1, 0, 1]])
    assert step.next_observation[0] == 3 and step.termination == pytest.approx([0, 1], abs=0.1)
    assert (
        run.policy.q_values([3, 4], [-1, 1]).tolist() == run.policy.q_values([3, 4])[[0, 1], [0, 2]].tolist()
    )


def test_predictions_are_nested_as_the_spaces_are():
    seen = Dict(at=Tuple([Discrete(3, start=2), Box(-1, 1, (2,))]), count=Box(0, 9, (1,), int), seed=0)
    actions = Dict(gear=Discrete(2, start=-1), key=Discrete(3), seed=0)
    model = tiny(Cue(seen, actions, [seen.sample() for _ in range(8)], [None] * 8), steps=20).model
    assert seen.contains(model.predict(seen.sample(), actions.sample()).next_observation)
    plan = model.rollout(seen.sample(), [actions.sample() for _ in range(4)])
    assert plan.next_observation["at"][1].shape == (4, 2) and plan.uncertainty.shape == (4,)


def test_what_a_model_cannot_tell_is_none():
    board, picture = (tiny(env, steps=10).model.predict(env().reset()[0], 0) for env in (Fall, Glow))
    assert Fall.observation_space.contains(board.next_observation) and board.uncertainty is None
    assert picture.next_observation is None and 0 < picture.uncertainty < 1


def test_runs_without_a_model_say_so():
    with pytest.raises(UserError, match="simulator"):
        tiny("gridworld", method="exact", iterations=1).planner()
    with pytest.raises(UserError, match="just begun"):
        tiny("CartPole-v1", steps=0).planner()


def test_the_commands_give_the_steps_and_draw_them_beside_the_prediction(tank):
    assert main(["export", str(tank.dir), "--out", "steps.npz"]) == 0
    steps = deep_hpmd.Transitions.load("steps.npz")
    assert steps.actions.tolist() == logged(Tank(), 600).actions.tolist()
    assert main(["plot", str(tank.dir), "--what-if", "--data", "steps.npz", "--out", "what_if.svg"]) == 0
    assert main(["plot", str(tank.dir), "--what-if", "--episode", "30", "--out", "none.svg"]) == 2
    real, predicted = (line.get_ydata() for line in what_if.draw(tank, steps, 1, 10).axes[0].lines)
    assert real.tolist() == steps.next_observations[20:30, 0].tolist() != predicted.tolist()
    assert predicted == pytest.approx(real, abs=0.15) and Path("what_if.svg").exists()


class Features(torch.nn.Sequential):
    def __init__(self, inputs):
        super().__init__(torch.nn.Flatten(), torch.nn.Linear(inputs, 5), torch.nn.Tanh())


@pytest.mark.parametrize("env", [Tank, Glow])
def test_an_own_encoder_is_trained_saved_and_resumed(env):
    def reward(run):
        return run.model.predict(env().reset(seed=0)[0], [3.0] if env is Tank else 0).reward

    whole, part = (tiny(env, steps=n, model={"encoder": Features}) for n in (20, 10))
    weights = [run.model._bundle.world.trainer.average["own.module.1.weight"] for run in (whole, part)]
    assert not torch.equal(*weights)
    deep_hpmd.train(env, resume=part.dir, steps=20, model={"encoder": Features})
    assert reward(deep_hpmd.load(part.dir, encoder=Features)) == reward(whole)
    with pytest.raises(UserError, match="encoder="):
        reward(deep_hpmd.load(part.dir))
    with pytest.raises(UserError, match="cannot read a batch"):
        tiny(env, steps=10, model={"encoder": Features(3)})


class Quadratic:
    """Least squares on the products of 1, the level and the valve: the true form for a tank."""

    def terms(self, observations, actions):
        x, a = torch.broadcast_tensors(observations - 1000, actions[..., 0].double())
        return torch.stack([x**0, x, a, x * x, x * a, a * a], -1)

    def fit(self, observations, actions, targets, weights, generator):
        terms = self.terms(observations, actions).flatten(0, 1)
        return {"weights": terms.pinverse() @ targets.flatten()}

    def q_values(self, theta, observations, actions):
        return self.terms(observations, actions) @ theta["weights"]


def test_an_own_critic_learns_continuous_actions():
    run = small(Tank, critic=Quadratic, steps=420)
    policy = deep_hpmd.load(run.dir, critic=Quadratic).policy
    assert policy.predict(LEVELS, deterministic=True)[0] == pytest.approx(BEST, abs=0.3)
