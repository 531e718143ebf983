"""The policy that a run returns."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from toys import Cue, tiny

import deep_hpmd
from deep_hpmd.data.spec import Spec
from deep_hpmd.deep.policy.critic import NeuralCritic
from deep_hpmd.deep.policy.settings import NeuralCriticSettings
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.critics.linear import least_squares, solve
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.hpmd.pairs import Pairs, States
from deep_hpmd.hpmd.policies.on_demand import OnDemandPolicy
from deep_hpmd.store.upgrade.folder import open_folder

OBSERVATIONS = np.random.default_rng(0).normal(0, 0.1, (20, 4))


@pytest.mark.parametrize(
    ("env", "parts"),
    [
        ("CartPole-v1", {"policy.window": 2}),
        (
            "CartPole-v1",
            {"policy.window": None, "policy.beta": 1, "stepsize": "adaptive", "stepsize.per_state": True},
        ),
        ("CartPole-v1", {"mirror": "euclidean", "critic": "linear"}),
        ("CartPole-v1", {"policy": "distilled"}),
        ("Pendulum-v1", {"policy.window": 2}),
        ("Taxi-v4", {"method": "mcts"}),
    ],
)
def test_at_k_after_load_is_the_policy_that_acted(env, parts, monkeypatch, replays):
    acted, iterate = [], Learner.iterate

    def spy(self):
        replay, rows = replays[0], replays[0].newest(10)
        legal = None if replay.steps.legal is None else replay.steps.legal[rows]
        acted.append((replay.steps.observation[rows], self.policy(replay.steps.observation[rows], legal)))
        return iterate(self)

    monkeypatch.setattr(Learner, "iterate", spy)
    loaded = deep_hpmd.load(tiny(env, steps=50, **parts | {"model.curiosity": 0}).dir).policy
    assert loaded.iteration == len(acted) == 5
    for k, (observations, pi) in enumerate(acted):
        policy = loaded.at(k)
        assert policy.iteration == k
        if env == "Pendulum-v1":
            expected = 2 * (pi[:, :1] / pi[:, 1:]).clamp(-1, 1).numpy()
            assert policy.predict(observations.numpy(), deterministic=True)[0] == pytest.approx(
                expected, abs=1e-6
            )
        else:
            given = observations[:, 0].long().numpy() if env == "Taxi-v4" else observations.numpy()
            assert policy.probabilities(given) == pytest.approx(pi.exp().numpy(), abs=1e-12)


@pytest.mark.parametrize("critic", ["neural", "linear"])
def test_without_a_window_pi_k_is_the_softmax_of_the_sum_of_eta_q(critic):
    run = tiny(
        "CartPole-v1",
        steps=60,
        critic=critic,
        policy={"beta": 1.0, "window": None},
        stepsize={"per_state": False},
    )
    logits = sum(run.history[k]["eta"] * run.policy.at(k).q_values(OBSERVATIONS) for k in range(1, 7))
    assert run.policy.probabilities(OBSERVATIONS) == pytest.approx(
        torch.tensor(logits).softmax(-1).numpy(), abs=1e-5
    )


@pytest.mark.parametrize("mirror", ["kl", "euclidean"])
def test_the_windows_error_is_within_its_logged_bound(mirror):
    run = tiny("CartPole-v1", steps=120, mirror=mirror, policy={"beta": 0.7, "window": 4})
    windowed, folder = run.policy._policy, open_folder(run.dir)
    whole = OnDemandPolicy(windowed.update, windowed.critic, None)
    whole.recover(12, [folder.critic(k) for k in range(12)])
    everywhere = torch.tensor(np.concatenate([OBSERVATIONS, 100 * OBSERVATIONS]))
    cut, exact = windowed(everywhere, None), whole(everywhere, None)
    errors = (cut - exact).diff().abs() if mirror == "kl" else (cut.exp() - exact.exp()).norm(dim=-1)
    assert 0 < errors.max() <= run.history[-1]["policy/window_error"] + 1e-6
    assert len(windowed.records) == 4
    assert run.history[4]["policy/window_error"] == 0


@pytest.mark.parametrize("env", ["CartPole-v1", "Pendulum-v1", "FrozenLake-v1"])
def test_stable_baselines_evaluates_it_to_the_logged_return(env):
    run = tiny(env, steps=30, **{"evaluation.episodes": 1, "evaluation.every": 0})

    class Seeded(gymnasium.Wrapper):
        def reset(self, **_):
            return self.env.reset(seed=10_000)

    mean, _ = evaluate_policy(run.policy, Monitor(Seeded(gymnasium.make(env))), n_eval_episodes=1)
    assert mean == pytest.approx(run.summary["eval_return"], abs=1e-3)


def test_a_ridge_matches_its_closed_form():
    draws = np.random.default_rng(0)
    features, rho, targets = draws.normal(size=(7, 2, 3)), draws.random((7, 2)), draws.normal(size=(7, 2))
    rows = features.reshape(14, 3)
    gram = rows.T * rho.ravel() @ rows
    expected = np.linalg.solve(gram + 0.1 * np.trace(gram) / 3 * np.eye(3), rows.T @ (rho * targets).ravel())
    features, rho, targets = map(torch.tensor, (features, rho, targets))
    assert solve(least_squares(features, rho, 0.1), features, targets).numpy() == pytest.approx(expected)


@pytest.mark.parametrize("curvature", [0.5, 20])
def test_the_critics_best_action_is_newtons_step_unless_the_curvature_is_below_its_floor(curvature):
    generator, spec = torch.Generator().manual_seed(0), Spec((0,), (-1,), (1,), 1, continuous=True)
    observations = torch.linspace(-1, 1, 8, dtype=torch.float64)[:, None]
    actions = torch.tensor([-0.4, 0, 0.4]).expand(8, 3)
    targets = -(actions.double() - 0.8).square()
    pairs = Pairs(States(observations, observations, None), actions[..., None], torch.ones_like(targets))
    settings = NeuralCriticSettings(curvature=curvature, width=16, updates=200, batch=8, rate=0.02)
    critic = NeuralCritic(spec, False, settings, generator)
    with torch.no_grad():
        b, p = critic.scores([critic.fit(pairs, targets, generator)])(observations)[0].T
    newton = 1.6 / max(2, curvature * float(targets[0].std(correction=0)))
    assert (b / p).numpy() == pytest.approx(newton, rel=0.05)


def test_sampled_actions_follow_the_probabilities():
    policy = tiny("CartPole-v1", steps=60, stepsize={"eta": 3.0}).policy
    actions, state = policy.predict(np.tile(OBSERVATIONS[0], (4000, 1)))
    assert state is None
    assert actions.mean() == pytest.approx(policy.probabilities(OBSERVATIONS[0])[1], abs=0.03)
    assert policy.at(0).probabilities(OBSERVATIONS[0]).tolist() == [0.5, 0.5]


@settings(max_examples=10)
@given(
    shape=st.sampled_from([(), (3,), (2, 2), (5, 5, 2)]),
    dtype=st.sampled_from([np.float32, np.float64, np.int16, np.uint8]),
    actions=st.builds(Discrete, st.integers(1, 4), start=st.integers(-2, 2)),
    policy=st.sampled_from(["on_demand", "distilled"]),
)
def test_any_run_loads_to_the_same_policy_for_one_observation_or_many(shape, dtype, actions, policy):
    space = Box(0, 9, shape, dtype, seed=0)
    cues = [space.sample() for _ in range(3)]
    run = tiny(Cue(space, actions, cues, [actions.start] * 3), steps=20, policy=policy)
    loaded = deep_hpmd.load(run.dir)
    assert (loaded.history, loaded.summary) == (run.history, run.summary)
    one_by_one = np.array([loaded.policy.probabilities(cue) for cue in cues])
    assert run.policy.probabilities(np.array(cues)) == pytest.approx(one_by_one, abs=1e-5)
    assert actions.contains(loaded.policy.predict(cues[0])[0])


def test_questions_without_an_answer_are_refused():
    policy = tiny("CartPole-v1", steps=10).policy
    for ask, words in [
        (lambda: policy.at(2), "from 0 to 1"),
        (lambda: policy.at(0).q_values(OBSERVATIONS), "no step"),
        (lambda: policy.predict(np.zeros(3)), "shape"),
        (lambda: policy.predict(np.zeros(4), action_masks=[0, 0]), "legal action"),
        (lambda: tiny("Pendulum-v1", steps=0).policy.probabilities(np.zeros(3)), "discrete"),
    ]:
        with pytest.raises(UserError, match=words):
            ask()
