"""How far a policy acts in its controller's place, and what replay makes of a plant that has changed."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from hypothesis import given
from hypothesis import strategies as st
from toys import BRIEF_CLONE, Tank, empty_replay, logged, small, tiny

from deep_hpmd.config.schema import TakeoverSettings
from deep_hpmd.data.step import Step
from deep_hpmd.deep.model.settings import SurpriseSettings
from deep_hpmd.deep.model.surprise import Surprise
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.training.takeover import WHOLE, Takeover

CODEC = Codec(Box(-1, 1, (1,)), Box(-1, 1, (1,)))


def turn(takeover, error, steps=200, terminated=False):
    """Every other step has twice that error. Gives the steps that the policy took."""
    own = 0
    for t in range(steps):
        own += not takeover.lent
        paid = {"reward": -2 * error * (t % 2), "terminated": terminated and t == steps - 1}
        takeover.note(
            Step(next_observation=0, action=np.array([0.01 * (t % 2)]), handed=takeover.lent, **paid)
        )
    return own


def test_the_reach_grows_from_the_controllers_own_moves_while_the_policy_is_as_good():
    takeover, row = Takeover(CODEC, TakeoverSettings(), []), torch.zeros(1, 1)
    assert turn(takeover, 1) == 0 and takeover.reach == pytest.approx(0.01 / 4)
    assert takeover.bounded(CODEC.window, row, row + 1, row + 0.5).item() == pytest.approx(0.5025)
    assert "has not taken over" in takeover.notes()[0]
    assert [turn(takeover, 0.9) for _ in range(5)] == [200] * 5 and takeover.reach == WHOLE
    assert not takeover.notes()
    assert takeover.bounded(CODEC.window, row, row + 1, row - 1).item() == 1


@given(st.floats(1.8, 1000))
def test_a_worse_policy_is_stopped_once_it_has_lost_its_allowance(error):
    takeover = Takeover(CODEC, TakeoverSettings(), [])
    turn(takeover, 1)
    assert (turn(takeover, error) - 2) * error < 200 * 1.75 and takeover.lent
    assert turn(takeover, 1) == 0 and not takeover.lent
    turn(takeover, 2 * error)
    assert [turn(takeover, 1) for _ in range(3)] == [0, 0, 200]


def test_a_policy_that_falls_is_worse_though_each_of_its_steps_pays_as_much():
    takeover = Takeover(CODEC, TakeoverSettings(), [])
    turn(takeover, -1)
    turn(takeover, -1, steps=40, terminated=True)
    assert takeover.lent


def test_of_choices_the_policy_makes_a_share():
    codec = Codec(Box(-1, 1, (1,)), Discrete(2))
    takeover, own = Takeover(codec, TakeoverSettings(), []), []
    for t in range(400):
        own += takeover.bounded(
            codec.window, torch.zeros(1, 1), torch.tensor([1]), torch.tensor([0])
        ).tolist()
        takeover.note(Step(next_observation=0, action=t % 2, handed=takeover.lent))
    assert sum(own[:200]) == 0 and sum(own[200:]) == pytest.approx(50, abs=2)


def test_under_a_controller_the_policy_leaves_its_clone_though_the_model_knows_none_of_its_actions():
    """They would stay unknown, since real steps keep near the controller's until the policy does better."""
    settings = BRIEF_CLONE | {"steps": 50, "pessimism.known": 0, "feedback.enabled": False}
    settings |= {"exploration.flat_reward_threshold": -100}
    controlled = tiny(Tank, controller=lambda _: [3.0], **settings)
    alone = tiny(Tank, data=logged(Tank(), 20), iterations=1, **settings)
    assert controlled.history[-1]["policy/pull"] < 0.5 and alone.history[-1]["policy/pull"] == 1
    assert "has not taken over" in controlled.summary["notes"][-1] and not alone.summary["notes"]


def test_steps_from_before_a_change_are_seldom_drawn():
    replay, generator = empty_replay(CODEC.spec, 3000, stale_steps=100, stale_life=200), torch.Generator()
    for _ in range(3400):
        replay.add(Step(observation=0, next_observation=0))
    replay.stale, old = 3200, 100 / np.e
    for rows in replay.sample(20_000, generator, recency=1), replay.newest(3000):
        weights = replay.weights(rows) if len(rows) == 3000 else torch.ones(len(rows))
        share = weights[replay.places(rows) < 3200].sum() / weights.sum()
        assert share == pytest.approx(old / (old + 200), abs=0.01)


def test_the_networks_model_notices_a_change_too_and_catches_up():
    class Worn(Tank):
        steps = 0

        def following(self, level, valve):
            Worn.steps += 1
            return super().following(level, valve - 0.5 * (Worn.steps > 300))

    settings = {"surprise.fewest": 100, "surprise.patience": 40, "h": 1}
    settings |= {"replay.stale_steps": 20, "replay.stale_life": 50}
    run = small(Worn, steps=510, **settings | {"leaf.updates": 1, "critic.updates": 1, "model.unroll": 1})
    changed = [row["env_steps"] for row in run.history if row.get("model/changed")]
    assert 340 < changed[0] <= 360 and changed[-1] < 510
    assert run.model.predict([1000], [3]).next_observation == pytest.approx([999.5], abs=0.1)


def watched(missed, known, patience, alarms_until=1200):
    """The alarm after 1,200 steps with those errors, which it is shown 50 at a time."""
    replay, surprise = empty_replay(CODEC.spec, 1200), Surprise(SurpriseSettings(), patience)
    for t in range(1, 1201):
        replay.add(Step(observation=0, next_observation=0))
        if t % 50 == 0:
            surprise.measure(replay, 50, lambda rows: (missed[rows], known[rows]), alarms=t <= alarms_until)
    return surprise


@pytest.mark.parametrize(
    ("errors", "patience", "stale"),
    [([1e3, 0, 1e3], 0, 0), ([10.0] * 8, 0, 1021), ([10.0] * 40, 128, 0), ([10.0] * 180, 128, 1021)],
    ids=["jolts", "a burst", "a burst that does not last", "a lasting bias"],
)
def test_which_errors_are_a_change_of_the_plant(errors, patience, stale):
    missed = torch.randn(1200, 1, generator=torch.Generator().manual_seed(0))
    missed[1020 : 1020 + len(errors), 0] += torch.tensor(errors)
    surprise = watched(missed, torch.ones_like(missed, dtype=torch.bool), patience, alarms_until=1050)
    assert surprise.changed == bool(stale) and surprise.stale == pytest.approx(stale, abs=1)


@pytest.mark.parametrize(
    ("bias", "familiar", "changed"), [(3, True, True), (3, False, False), (0.7, True, False)]
)
def test_a_bias_is_no_change_in_new_places_or_below_the_usual_error(bias, familiar, changed):
    """A policy that has learned to hold still meets the same small error at every step."""
    missed = (-1.0) ** torch.arange(1200)[:, None]
    missed[1020:] = 3
    missed[1050:] = bias
    known = (torch.arange(1200)[:, None] < 1020) | familiar
    surprise = watched(missed, known, patience=128)
    assert surprise.changed == changed
