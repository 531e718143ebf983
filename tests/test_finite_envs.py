from collections import Counter

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from gymnasium.utils.env_checker import check_env
from quantecon.markov import DiscreteDP
from scipy import sparse

from deep_hpmd import TabularMDP
from deep_hpmd.envs.finite import FiniteEnv, finite_mdp, load_npz
from deep_hpmd.errors import UserError
from deep_hpmd.mdp.low_rank import LinearMDP
from deep_hpmd.mdp.optimum import optimal_values


def make(name, **kwargs):
    return gymnasium.make(f"deep_hpmd/{name}-v0", **kwargs)


def quantecon_values(P, gamma):
    """V* of a toy-text table, with one more state that absorbs ended episodes."""
    S, A = len(P), len(P[0])
    Q, R = sparse.dok_array((S * A + 1, S + 1)), np.zeros(S * A + 1)
    Q[S * A, S] = 1
    for pair in range(S * A):
        for chance, target, reward, ended in P[pair // A][pair % A]:
            Q[pair, S if ended else target] += chance
            R[pair] += chance * reward
    problem = DiscreteDP(R, sparse.csr_matrix(Q), gamma, *np.divmod(np.arange(S * A + 1), A))
    return problem.solve("policy_iteration").v[:S]


def deep_sea_table(n):
    """Action 1 is always right here, which changes no value."""
    cells = [divmod(state, n) for state in range(n * n)]
    return [
        [
            [(1, (row + 1) * n + max(column - 1, 0), 0, row == n - 1)],
            [(1, (row + 1) * n + min(column + 1, n - 1), (column == n - 1) - 0.01 / n, row == n - 1)],
        ]
        for row, column in cells
    ]


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("FrozenLake-v1", 0.54202593),
        ("CliffWalking-v1", -12.2478977),
        ("Taxi-v4", 6.32746431),
        (64, 0.52349299),
    ],
)
def test_optimal_values_agree_with_quantecon(name, start):
    env = make("DeepSea", size=64) if name == 64 else gymnasium.make(name)
    mdp = finite_mdp(env)
    values = optimal_values(mdp, 0.99)
    table = deep_sea_table(64) if name == 64 else env.unwrapped.P
    np.testing.assert_allclose(values, quantecon_values(table, 0.99), rtol=0, atol=1e-8)
    assert (mdp.initial @ values).item() == pytest.approx(start, abs=1e-8)


@pytest.mark.parametrize(("name", "state", "action"), [("FrozenLake-v1", 14, 2), ("Taxi-v4", 16, 5)])
def test_steps_are_distributed_as_gymnasiums_own(name, state, action):
    theirs, draws = gymnasium.make(name).unwrapped, 2000
    ours = FiniteEnv(finite_mdp(theirs))
    theirs.reset(seed=0), ours.reset(seed=0)
    expected, single = Counter(), Counter()
    for _ in range(draws):
        theirs.s = state
        ours.set_state(state)
        (*outcome, _, info), (*played, _, our_info) = theirs.step(action), ours.step(action)
        expected[tuple(outcome)] += 1
        single[tuple(played)] += 1
    np.testing.assert_array_equal(our_info.get("action_mask"), info.get("action_mask"))
    batch = ours.mdp.step(torch.full((draws,), state), torch.full((draws,), action), torch.Generator())
    batched = Counter((s, r, not d) for s, r, d in zip(*(x.tolist() for x in batch), strict=True))
    for counts in (single, batched):
        assert dict(counts) == pytest.approx(dict(expected), abs=0.06 * draws)


@pytest.mark.parametrize(
    ("name", "kwargs"),
    [("DeepSea", {}), ("DeepSea", {"stochastic": True}), ("Catch", {}), ("Gridworld", {}), ("LinearMDP", {})],
)
def test_built_in_tasks_are_gymnasium_environments(name, kwargs):
    env = make(name, **kwargs).unwrapped
    check_env(env)
    assert len(env.coordinates.unique(dim=0)) == env.mdp.n_states
    assert (env.coordinates.min(), env.coordinates.max()) == (0, 1)


@pytest.mark.parametrize(
    ("name", "kwargs", "steps", "total"),
    [("DeepSea", {}, 10, 0.99), ("Catch", {}, 9, 1), ("Gridworld", {"size": 5, "slip": 0}, 8, 1)],
)
def test_the_best_episode(name, kwargs, steps, total):
    env = make(name, **kwargs)
    mdp = finite_mdp(env)
    best = mdp.backup(optimal_values(mdp, 0.99), 0.99).argmax(1)
    for seed in range(5):
        state, rewards, ended = env.reset(seed=seed)[0], [], False
        while not ended and len(rewards) <= steps:
            state, reward, ended, *_ = env.step(best[state].item())
            rewards.append(reward)
        assert mdp.deterministic and len(rewards) == steps and sum(rewards) == pytest.approx(total)


def test_stochastic_deep_sea_slips_and_is_noisy_in_the_bottom_corners():
    mdp, states = finite_mdp(make("DeepSea", size=4, stochastic=True)), torch.arange(16).repeat(4000)
    right = mdp.backup(torch.zeros(16).double(), 0.9).abs().argmax(1)
    targets, rewards, _ = (
        x.view(-1, 16).double() for x in mdp.step(states, right[states], torch.Generator())
    )
    assert targets[:, 0].mean().item() == pytest.approx(4.75, abs=0.03)
    assert rewards.std(0).tolist() == pytest.approx([0] * 12 + [1, 0, 0, 1], abs=0.05)
    assert 0 < right.sum() < 16


def test_single_steps_of_the_linear_mdp_match_its_expectations():
    env, values = FiniteEnv(LinearMDP(states=14, dim=4, misspecification=0.3)), torch.arange(14).double()
    env.reset(seed=0)
    for state, action in [(1, 0), (6, 3), (12, 2)]:
        steps = [env.set_state(state) or env.step(action)[:3] for _ in range(600)]
        target, reward, ended = np.mean(steps, axis=0)
        assert reward == pytest.approx(env.mdp.backup(values, 0.0)[state, action].item()) and not ended
        assert reward + target == pytest.approx(env.mdp.backup(values, 1.0)[state, action].item(), abs=0.4)


def test_gridworld_slips_to_any_move():
    rewards = finite_mdp(make("Gridworld", size=2, slip=0.4)).backup(torch.zeros(4).double(), 0.9)
    np.testing.assert_allclose(rewards, [[0] * 4, [0.1, 0.1, 0.7, 0.1], [0.1, 0.7, 0.1, 0.1], [0] * 4])


@pytest.mark.parametrize(
    ("name", "kwargs", "message"),
    [
        ("DeepSea", {"size": 0}, "size is 0"),
        ("DeepSea", {"size": 2.5}, "whole number"),
        ("DeepSea", {"size": 10**6}, "smaller grid"),
        ("DeepSea", {"stochastic": "no"}, "true or false"),
        ("Catch", {"size": 3}, "no argument 'size'"),
        ("Gridworld", {"slip": float("nan")}, "slip is nan"),
        ("LinearMDP", {"states": 4}, "at least 8"),
        ("LinearMDP", {"states": 1e12}, "Lower `states`"),
        ("LinearMDP", {"misspecification": -1}, "from 0 to 1"),
    ],
)
def test_bad_arguments_are_refused(name, kwargs, message):
    with pytest.raises(UserError, match=message):
        make(name, **kwargs)


def test_an_action_outside_the_space_is_refused():
    with pytest.raises(UserError, match="2 is not an action"):
        FiniteEnv(TabularMDP(np.full((2, 2, 2), 0.5), np.zeros((2, 2)))).step(2)


def test_offsets_are_removed():
    env = gymnasium.Env()
    env.observation_space, env.action_space = Discrete(2, start=5), Discrete(2, start=-1)
    env.P = {s: {-1: [(1.0, 5, s, False)], 0: [(1.0, 6, 0, False)]} for s in (5, 6)}
    assert finite_mdp(env).backup(torch.tensor([10.0, 20.0]).double(), 0.5).tolist() == [[10, 10], [11, 10]]


def test_a_table_that_may_not_be_the_truth_is_not_offered():
    lake = gymnasium.make("FrozenLake-v1")
    assert finite_mdp(gymnasium.wrappers.RecordEpisodeStatistics(lake)) is not None
    assert finite_mdp(gymnasium.wrappers.TransformReward(lake, lambda reward: -reward)) is None
    assert finite_mdp(gymnasium.make("Taxi-v4", fickle_passenger=True)) is None
    assert finite_mdp(gymnasium.make("CartPole-v1")) is None


def test_npz_files(tmp_path):
    path, P, R = tmp_path / "mdp.npz", np.full((2, 1, 2), 0.5), np.array([[1.0], [2.0]])
    with pytest.raises(UserError, match="cannot be read"):
        load_npz(path)
    for arrays, message in [
        ({"P": P, "rewards": R}, "holds the arrays"),
        ({"transitions": P.astype(object), "rewards": R}, "not a usable"),
        ({"transitions": 2 * P, "rewards": R}, r"mdp\.npz: At state 0, action 0"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(UserError, match=message):
            load_npz(path)
    np.savez_compressed(path, transitions=P, rewards=R, initial=[0, 1])
    env = FiniteEnv(load_npz(path))
    assert env.reset(seed=0)[0] == 1 and env.step(0)[1] == 2
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(UserError, match="not a usable"):
        load_npz(path)
