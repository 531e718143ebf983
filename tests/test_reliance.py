"""The model's error on new steps, and what the value and the search make of it."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from hypothesis import given
from hypothesis import strategies as st
from toys import TINY, Script, logged, tiny

import deep_hpmd
from deep_hpmd.deep.model.settings import TrustSettings
from deep_hpmd.deep.model.trust import Trust

pytestmark = pytest.mark.filterwarnings("ignore:These settings have no effect")
LINE = Box(-np.inf, np.inf, (1,), np.float64)
FITS = TINY | {"h": "auto", "gamma": 0.8, "model.width": 32, "model.updates": 40, "model.batch": 64}
FITS |= {"replay.gather": 100, "model.curiosity": 0, "model.few_steps": 1}
VALUES = {"leaf.width": 32, "leaf.states": 64, "leaf.updates": 20, "critic.width": 32, "critic.updates": 20}
VALUES |= {"sampler.states": 64, "critic.batch": 64, "model.caution": 0}


@given(st.lists(st.floats(0, 4), min_size=1, max_size=30), st.integers(1, 10**6))
def test_trust_falls_with_depth_and_reliance_moves_slowly(errors, real):
    trust = Trust(TrustSettings())
    for error in errors:
        before = trust.reliance
        trust.measure(torch.full((25,), error), real)
        trust.follow()
        assert (
            0 <= trust.reliance <= 1 and abs(trust.reliance - before) <= trust.settings.reliance_step + 1e-9
        )
    assert min(errors) - 1e-5 <= trust.error <= max(errors) + 1e-5
    assert trust(0) == 1 and trust(6) == pytest.approx(trust(2) * trust(4))


def rows(following, steps, **settings):
    """Of an agent on a line, whose steps lead to `following(x, t)`."""
    draws = np.random.default_rng(0)
    with deep_hpmd.Agent(LINE, Discrete(2), **FITS | settings) as agent:
        for t in range(steps):
            x = draws.uniform(-1, 1, 1)
            agent.observe(x, t % 2, x[0], following(x, t), False, True)
            agent.learn()
        return agent.run.history


def test_new_steps_test_the_model_before_it_is_fitted_to_them():
    before, after = rows(lambda x, t: x / 2 + 0.3 * (t >= 600), 700)[-2:]
    assert before["model/new_error"] < 0.005 and before["model/reliance"] > 0.6
    assert after["model/new_error"] > 0.05 and after["model/reliance"] < before["model/reliance"]
    assert (before["lookahead/depth"], after["lookahead/depth"]) == (4, 2)


def test_chance_is_no_reason_to_distrust_the_model():
    last = rows(lambda x, t: np.random.default_rng(t).normal(size=1), 600)[-1]
    assert last["model/unexplained"] > 0.5 and last["model/new_error"] < 0.005


def test_logs_are_measured_on_steps_that_the_first_fit_left_out():
    """The model has room to learn these few steps by heart, and no way to predict others."""
    draws, never = np.random.default_rng(0), np.zeros(200, bool)
    seen = draws.normal(size=(201, 30))
    logs = deep_hpmd.Transitions(seen[:-1], draws.integers(2, size=200), seen[:-1, 0], seen[1:], never, never)
    settings = FITS | {"model.width": 128, "model.updates": 100, "model.chance": 10.0}
    row = tiny(None, data=logs, iterations=1, **settings).history[-1]
    assert row["model/new_error"] > 3 * row["model/error_1_steps"]


def test_a_model_that_is_wrong_is_outweighed_by_real_returns():
    """Only the first step of three pays. The model is never fitted, and expects a third at every step."""

    def error(**settings):
        logs = logged(Script([1, 0, 0], True), 300)
        frozen = {"model.rate": 1e-9, "model.updates": 1, "model.chance": 100.0, "model.block": 3}
        run = tiny(None, data=logs, iterations=25, **FITS | VALUES | frozen | settings)
        return abs(run.policy.at(25).q_values(np.arange(3)) - [[1], [0], [0]]).max(), run.history[-1]

    (believed, first), (weighed, second) = error(**{"model.distrust": 0.0}), error(**{"depth.share": 0.0})
    assert (first["model/reliance"], second["model/reliance"]) == (1, 0)
    assert weighed < 0.1 and believed > 0.3
    assert second["leaf/value_error"] < 0.05 < first["leaf/value_error"]
    assert error()[0] == pytest.approx(believed / 2, rel=0.5)


def test_a_fixed_h_takes_nothing_from_the_real_value_but_its_leaves():
    """Every episode ends at once, so Q_h is the model's reward, however wrong that is."""
    logs = logged(Script([1], True), 100)
    logs.rewards[:] = logs.actions
    frozen = {"model.rate": 1e-9, "model.updates": 1, "model.chance": 100.0, "model.block": 3}

    def advantage(h):
        run = tiny(
            None, data=logs, iterations=12, **FITS | VALUES | frozen | {"h": h, "model.reliance_step": 1.0}
        )
        predicted = np.diff(run.model.predict(0, [0, 1]).reward).item()
        return np.diff(run.policy.at(12).q_values(0)).item() - predicted

    assert abs(advantage(2)) < 0.02 and advantage("auto") > 0.1


def test_a_share_for_real_returns_has_them_fitted_though_the_model_is_relied_on():
    def last(share):
        settings = {"model.distrust": 0.0, "depth.share": share}
        return tiny("CartPole-v1", steps=30, h="auto", **settings).history[-1]

    assert "leaf/real_loss" in last(0.5) and "leaf/real_loss" not in last(1.0)
