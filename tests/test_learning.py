"""Deep h-PMD, with its learned model, finds the right values on toy tasks."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.wrappers import TimeLimit, TransformObservation
from toys import Aim, Corridor, Cue, Fall, Gamble, Script, small

from deep_hpmd.errors import UserError


def corridor(**arguments):
    return TimeLimit(Corridor(**arguments), 20)


def walked(env, **settings):
    return small(env, steps=360, **settings)


def moves(policy):
    return policy.predict(np.arange(2, 6), deterministic=True)[0].tolist()


@pytest.mark.parametrize(
    "parts",
    [
        {"h": 1},
        {"policy": "distilled"},
        {"mirror": "euclidean"},
        {"lookahead": "mcts"},
        {"model": "simulator"},
        {"sampler": "design"},
        {"critic": "linear"},
    ],
    ids=str,
)
def test_discrete_actions_are_learned(parts):
    """That each of these settings takes effect is for test_unused.py and test_grid.py to show."""
    assert moves(walked(corridor(), **parts).policy) == [1, 1, 1, 1]


class Lock(gymnasium.Env):
    """Five right turns in a row pay 1. A wrong one ends the episode, and pays 0.4 at once."""

    observation_space, action_space = Discrete(6), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = int(self.np_random.integers(5))
        return self.place, {}

    def step(self, action):
        if action != self.place % 2:
            return self.place, 0.4, True, False, {}
        self.place += 1
        return self.place, float(self.place == 5), self.place == 5, False, {}


def test_depth_opens_a_lock_that_plain_pmd_gives_up_on():
    """With the same steps and iterations. Under pi_0, the first right turn is worth less than giving up."""

    def opened(h):
        settings = {"replay.warmup": 400, "model.updates": 100, "model.curiosity": 0, "stepsize.warmup": 1}
        settings |= {"critic.updates": 60, "leaf.updates": 30, "lookahead.width": 4}
        policy = small(Lock, steps=430, h=h, **settings).policy
        return policy.predict(np.arange(5), deterministic=True)[0].tolist() == [0, 1, 0, 1, 0]

    assert opened(5) and not opened(1)


@pytest.mark.parametrize("prize", [1e-4, 1e5])
def test_rewards_of_any_size_are_learned_in_their_own_units(prize):
    policy = walked(corridor(prize=prize)).policy
    assert moves(policy) == [1, 1, 1, 1]
    assert policy.q_values(np.arange(2, 6))[:, 2] / prize == pytest.approx(
        0.9 ** np.arange(3, -1, -1), abs=0.1
    )


def test_rewards_of_zero_leave_the_policy_alone():
    run = small(corridor(prize=0.0), steps=200)
    assert run.policy.probabilities(3) == pytest.approx([1 / 3] * 3)
    assert run.policy.q_values(3).tolist() == [0, 0, 0]


def test_observations_of_any_size_and_a_constant_one_are_learned():
    def shown(position):
        return np.array([1e6 + 1e-3 * position, 7.0])

    policy = walked(TransformObservation(corridor(), shown, Box(-np.inf, np.inf, (2,), np.float64))).policy
    assert policy.predict([shown(x) for x in range(2, 6)], deterministic=True)[0].tolist() == [1, 1, 1, 1]


def test_a_distilled_policy_learns_continuous_actions_over_their_whole_range():
    """test_agent.py has the same task for the usual policy."""
    trained = small(Aim(), policy="distilled", steps=700).policy
    points = np.array([[0.1, 0.9], [0.9, 0.1], [0.5, 0.5]])
    assert (trained.predict(points, deterministic=True)[0] - [2, -1]) / [2, 1] == pytest.approx(
        points, abs=0.2
    )


def test_masks_are_learned_and_obeyed():
    # The environment asserts that real actions are legal.
    run = walked(corridor(masked=True))
    assert run.policy.probabilities(3, action_masks=[1, 0, 1])[1] == 0
    assert run.policy.predict(3, deterministic=True, action_masks=[1, 0, 1])[0] == 1


def test_a_time_limit_bootstraps():
    assert small(Script([1] * 5, terminates=False, clock=False)).policy.q_values(0) == pytest.approx(
        [10, 10], abs=0.1
    )


def test_termination_does_not_bootstrap_and_earlier_steps_do():
    q = walked(Script([0, 0, 1], terminates=True)).policy.q_values(np.arange(3))
    assert q == pytest.approx(np.array([[0.81] * 2, [0.9] * 2, [1] * 2]), abs=0.05)


@pytest.mark.parametrize(("shown", "worth", "choice"), [(False, 0.5, 0), (True, 1.0, 1)])
def test_chance_is_learned_and_averaged_before_the_maximum(shown, worth, choice):
    settings = {"replay.warmup": 2000, "replay.gather": 150, "model.batch": 256, "model.updates": 30}
    run = small(Gamble(shown), steps=4500, **settings)
    q = np.mean([run.policy.at(k).q_values(0) for k in range(8, 16)], 0)  # each has its minibatches' noise
    assert q == pytest.approx([0.9 * 0.6, 0.9 * worth], abs=0.07)
    assert run.policy.predict(0, deterministic=True)[0] == choice


@pytest.mark.parametrize(
    ("draw", "worth"),
    [(lambda rng: rng.choice([-1, 1]), 1), (lambda rng: rng.normal(), np.sqrt(2 / np.pi))],
    ids=["a flag is on or off", "a quantity has noise"],
)
def test_rollouts_of_a_model_without_outcomes_keep_the_spread(draw, worth):
    """The last step pays the size of a number with mean 0."""

    class Size(gymnasium.Env):
        observation_space, action_space = Box(-np.inf, np.inf, (2,), np.float64), Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.state = np.zeros(2)
            return self.state, {}

        def step(self, action):
            t, x = self.state
            self.state = np.array([t + 1, draw(self.np_random) if t == 1 else x])
            return self.state, abs(x), t == 2, False, {}

    settings = {"h": 1, "model.outcomes": 1, "model.encoder": "identity", "model.unroll": 1}
    policy = small(Size, steps=1200, **settings).policy
    q = np.mean([policy.at(k).q_values([0, 0]) for k in range(23, 39)])  # each has its minibatches' noise
    assert q == pytest.approx(0.81 * worth, abs=0.12)


def test_a_rollout_that_leaves_the_data_cannot_inflate_the_value():
    """Real episodes are cut after three steps. Rollouts run on, where a fitted reward grows without end."""

    class Ramp(gymnasium.Env):
        observation_space, action_space = Box(-np.inf, np.inf, (1,), np.float64), Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.x = self.np_random.uniform(-1, 1, 1)
            return self.x, {}

        def step(self, action):
            self.x = self.x + 1
            return self.x, float(self.x[0] - 1), False, False, {}

    run = small(lambda: TimeLimit(Ramp(), 3), steps=1500, **{"model.encoder": "identity", "leaf.horizon": 30})
    assert 0 < run.history[-1]["leaf/value"] < 3 / (1 - 0.9)  # no reward seen is above 3


@pytest.mark.parametrize("per_state", [False, True])
def test_a_step_size_for_each_state_evens_out_the_steps_and_keeps_q(per_state):
    class Stakes(Script):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.t = int(self.np_random.integers(2))
            return self.t, {}

        def step(self, action):
            return 0, action * [2, 10][self.t], True, False, {}

    policy = small(Stakes([0], True), **{"stepsize.per_state": per_state, "replay.warmup": 300}).policy
    assert policy.q_values(np.arange(2)) == pytest.approx(np.array([[0, 2], [0, 10]]), abs=0.7)
    low, high = np.diff(np.log(policy.probabilities(np.arange(2))))[:, 0]
    # The advantages are 1 and 5, and each is divided by itself plus half of their root mean square.
    least = 0.5 * np.sqrt(13)
    assert low / high == pytest.approx((5 + least) / (1 + least) / 5 if per_state else 1 / 5, abs=0.1)


def picture(shape, corner):
    image = np.zeros(shape, np.uint8)
    image[(slice(None), corner, corner) if shape[0] == 3 else (corner, corner)] = 255
    return image


CUES = {
    "nested": (
        Dict(a=Tuple([Discrete(3, start=1), MultiBinary(2)]), b=Box(0, 9, (1,), np.int32)),
        MultiDiscrete([2, 3]),
        [{"a": (n, np.array([1, 0], np.int8)), "b": np.array([4], np.int32)} for n in (1, 3)],
        [[0, 2], [1, 1]],
    ),
    "bits": (MultiDiscrete([2, 2]), MultiBinary(2), [np.array([0, 1]), np.array([1, 1])], [[1, 0], [1, 1]]),
    **{
        name: (Box(0, 255, shape, np.uint8), Discrete(2), [picture(shape, 1), picture(shape, 4)], [1, 0])
        for name, shape in {"channels first": (3, 6, 6), "channels last": (14, 14, 3)}.items()
    },
}


@pytest.mark.parametrize("kind", CUES)
def test_every_kind_of_space_is_learned(kind):
    *_, cues, answers = CUES[kind]
    policy = small(Cue(*CUES[kind]), steps=300, **{"model.batch": 16}).policy
    assert [np.asarray(policy.predict(cue, deterministic=True)[0]).tolist() for cue in cues] == answers


def test_a_board_is_learned_cell_by_cell():
    settings = {"model.encoder": "identity", "model.rate": 1e-2, "model.batch": 32, "replay.gather": 50}
    settings |= {"model.updates": 30, "leaf.updates": 30}
    policy, env = small(Fall, steps=1800, seed=2, **settings).policy, Fall()
    for column in range(5):
        env.reset()
        env.column = column
        assert policy.q_values(env.board()).max() == pytest.approx(2 * 0.9**3, abs=0.2)
        rewards = [env.step(policy.predict(env.board(), deterministic=True)[0])[1] for _ in range(4)]
        assert rewards == [0, 0, 0, 2]


def test_other_images_are_refused_by_the_identity_encoder():
    with pytest.raises(UserError, match="only of zeros and ones"):
        small(Cue(*CUES["channels last"]), **{"model.encoder": "identity"})


def test_a_rare_termination_keeps_its_true_chance():
    class Fuse(Script):
        def step(self, action):
            return 0, 1.0, self.np_random.random() < 0.03, False, {}

    run = small(Fuse([1], terminates=True), steps=6000, gamma=0.95, **{"replay.gather": 400})
    assert run.policy.q_values(0) == pytest.approx([1 / (1 - 0.95 * 0.97)] * 2, rel=0.12)
