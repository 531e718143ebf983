"""Steps as real loops and logs give them: with wild readings, false ends and reused arrays."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given
from hypothesis import strategies as st
from toys import TINY, Corridor, Script, Tank, each_step, logged, tiny

import deep_hpmd
from deep_hpmd.data.outliers import Ranges
from deep_hpmd.data.settings import OutlierSettings
from deep_hpmd.errors import UserError

pytestmark = pytest.mark.filterwarnings("ignore:These settings have no effect")
LEARNS = TINY | {"model.width": 32, "model.updates": 40, "model.batch": 64, "replay.gather": 50}


def far(values, at_once):
    ranges, values = Ranges(5, OutlierSettings()), np.array(values, float)[:, None]
    return np.concatenate([ranges.far(x) for x in np.split(values, range(at_once, len(values), at_once))])[
        :, 0
    ]


@given(
    st.sets(st.integers(0, 299), max_size=2),
    st.sampled_from([-9999, 65535, 1e30, 0]),
    st.sampled_from([60, 300]),
    st.floats(0.01, 10),
)
def test_a_code_is_wild_wherever_it_stands_and_nothing_else_is(places, code, at_once, spread):
    values = 1000 + spread * np.random.default_rng(0).standard_normal(300)
    values[list(places)] = code
    assert set(np.flatnonzero(far(values, at_once))) == places


@pytest.mark.parametrize(
    "values",
    [
        np.exp(np.arange(200) / 5),  # a runaway
        [0] * 150 + [1] + [0] * 49,  # a flag
        np.r_[np.linspace(0, 0.01, 150), np.linspace(50, 60, 50)],  # a pump that starts
        np.r_[np.linspace(0, 0.01, 150), [100] * 50],  # a valve that opens fully
    ],
)
def test_what_a_plant_really_does_is_not_wild(values):
    assert not far(values, 50).any()


def notes(run):
    return " ".join(run.summary["notes"])


def with_code(steps, name, place):
    columns = {key: x.copy() for key, x in vars(steps).items() if x is not None}
    columns[name][place] = -9999
    if name == "next_observations":
        columns["observations"][place + 1] = -9999
    return deep_hpmd.Transitions(**columns)


def from_log(steps):
    return tiny(None, data=steps, iterations=4, **LEARNS)


def from_loop(steps):
    with deep_hpmd.Agent(Tank.observation_space, Tank.action_space, **LEARNS) as agent:
        for step in each_step(steps):
            agent.observe(*step)
            agent.learn()
    return agent.run


@pytest.mark.parametrize("learn", [from_log, from_loop])
@pytest.mark.parametrize(("name", "places"), [("next_observations", "107, 108"), ("rewards", "107")])
def test_one_wild_number_stays_in_the_journal_and_out_of_the_model(learn, name, places):
    steps = with_code(logged(Tank(), 200), name, 107)
    run = learn(steps)
    assert f"at {places} of the journal" in notes(run)
    assert getattr(run.transitions(), name).tolist() == getattr(steps, name).tolist()
    levels, valves = np.linspace(999, 1001, 9)[:, None], np.linspace(2.2, 3.8, 9)[::-1, None].copy()
    found, true = run.model.predict(levels, valves), Tank.following(levels, valves)
    assert found.next_observation == pytest.approx(true, abs=0.1)
    assert found.reward == pytest.approx(-((true[:, 0] - 1001) ** 2), abs=0.7)


def test_a_large_reward_is_kept_if_it_ends_the_task_or_its_place_repeats_it():
    steps = logged(Tank(), 400)
    ends = replace(with_code(steps, "rewards", 119), terminated=np.arange(400) == 119)
    highest = np.argsort(steps.next_observations[:, 0])[-6:]
    for real in (ends, with_code(steps, "rewards", highest)):
        assert "set aside" not in notes(tiny(None, data=real, iterations=1))
    assert "at 50, 131, 305 of" in notes(
        tiny(None, data=with_code(steps, "rewards", [50, 131, 305]), iterations=1)
    )


def test_a_code_among_actions_does_not_set_their_range(capsys):
    run = tiny(None, data=with_code(logged(Tank(), 100), "actions", 30), iterations=1)
    actions = run.policy.predict(np.linspace(990, 1010, 50)[:, None])[0]
    assert 2 <= actions.min() <= actions.max() <= 4 and "1: an action far" in capsys.readouterr().out
    assert len(run.transitions()) == 99 and run.transitions().truncated[29]


class TimedOut(Tank):
    def step(self, action):
        observation, reward, _, over, info = super().step(action)
        return observation, reward, over, False, info


def test_a_time_limit_that_is_called_termination_is_learned_as_a_time_limit():
    run = tiny(TimedOut, steps=150, **LEARNS)
    assert "terminate at step 20" in notes(run) and run.transitions().terminated.sum() == 7
    steps = run.transitions()
    assert run.model.predict(steps.observations, steps.actions).termination.max() < 1e-3


@pytest.mark.parametrize(
    ("env", "settings"),
    [(lambda: Script([1, 1, 1], True), {}), (Corridor, {"controller": lambda _: 1}), ("CartPole-v1", {})],
)
def test_an_end_that_the_observation_foretells_stays_one(env, settings):
    run = tiny(env, steps=200, **settings)
    assert run.transitions().terminated.sum() >= 3 and "time limit" not in notes(run)


def test_a_sensor_that_is_read_again_goes_on_with_the_episode_and_its_memory():
    steps, random = logged(Tank(), 40), np.random.default_rng(0)
    reread = replace(steps, observations=steps.observations + 1e-6 * random.normal(size=(40, 1)))
    chosen = []
    for seen in (steps, reread):
        with deep_hpmd.Agent(Tank.observation_space, Tank.action_space, **TINY, history=3) as agent:
            for step in list(each_step(seen))[:-1]:
                agent.observe(*step)
                agent.learn()
            chosen.append(agent.act(seen.observations[-1], deterministic=True))
            stored = agent.run.transitions()
            assert (
                stored.truncated.sum() == 1
                and stored.observations.tolist() == seen.observations[:-1].tolist()
            )
            agent.observe(np.array([900.0]), *step[1:])
            assert agent.run.transitions().truncated.sum() == 2
    assert chosen[1] == pytest.approx(chosen[0], abs=1e-3)


def test_an_array_that_a_driver_fills_again_is_stored_as_it_was():
    registers = np.zeros(1, np.float32)
    with deep_hpmd.Agent(Box(0, 9, (1,)), Discrete(2), **TINY) as agent:
        for t in range(3):
            action = agent.act(registers) if t != 1 else 0
            registers += 1
            agent.observe(registers, action, 0.0, registers, False, t == 2)
        with pytest.raises(UserError, match="one array"):  # nothing has shown where this episode began
            agent.observe(registers, 0, 0.0, registers, False, False)
        steps = agent.run.transitions()
    assert np.c_[steps.observations, steps.next_observations].tolist() == [[0, 1], [1, 2], [2, 3]]


class Arm(gymnasium.Env):
    observation_space, action_space = Box(-9, 9, (1,)), Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        action *= 0.5
        self.t += 1
        return action.copy(), 0.0, False, self.t == 2, {}


@pytest.mark.parametrize("repeat", [1, 2])
def test_an_environment_that_scales_its_action_in_place_changes_nothing_of_ours(repeat):
    run = tiny(Arm, steps=4, reward=lambda seen, taken, following: taken[:, 0], **{"env.repeat": repeat})
    steps = run.transitions()
    assert steps.rewards == pytest.approx(steps.actions[:, 0])
    assert steps.next_observations == pytest.approx(steps.actions / 2)
