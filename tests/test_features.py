"""Every kind of features, through `method=linear`."""

import numpy as np
import pytest
import torch
from test_reductions import gaps, q_h, random_mdp, train

import deep_hpmd
from deep_hpmd import TabularMDP
from deep_hpmd.data.spec import Spec
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.critics.features import basis, frame_of
from deep_hpmd.mdp.low_rank import LinearMDP

EXACT = {"method": "linear", "gamma": 0.8, "h": 2, "lookahead": "exact", "leaf": "solve", "iterations": 6}
P, R = random_mdp(7)
STATES = np.arange(len(R))
PSI = np.random.default_rng(0).normal(size=(*R.shape, 3))
FORMS = {
    "array": PSI,
    "tensor": torch.from_numpy(PSI),
    "of a batch": lambda states: PSI[states],
    "of a pair": lambda state, action: PSI[state, action],
}


@pytest.mark.parametrize(
    ("name", "order", "d"), [("one_hot", 1, 9), ("polynomial", 4, 9), ("fourier", 2, 9), ("rbf", 2, 9)]
)
def test_a_basis_that_spans_a_grid_gives_the_tabular_method(name, order, d):
    env = {"name": "gridworld", "kwargs": {"size": 3}}
    run = train(env, features={"name": name, "order": order}, **EXACT)
    table = train(env, method="exact", gamma=0.8, h=2, stepsize={"per_state": True}, iterations=6)
    np.testing.assert_allclose(gaps(run), gaps(table), atol=1e-8)
    assert (
        run.history[-1]["design/dimension"] == 4 * d and run.history[-1]["theory/approximation_error"] < 1e-9
    )


def test_tiles_are_shared_by_near_points_only():
    spec = Spec((0, 0), (0.0, 0.0), (1.0, 1.0), actions=2)
    points = torch.tensor([[0.5, 0.5], [0.5, 0.6], [0.5, 0.76], [0.0, 1.0], [-3.0, 7.0]], dtype=torch.float64)
    psi = basis("tiles", 4, spec, None, points.device)(points, frame_of(spec, points))
    shared = psi @ psi.T
    assert psi.shape == (5, 4 * 25) and shared.diagonal().tolist() == [4] * 5
    # Tiles are 0.25 wide, and some tiling has an edge every 0.0625.
    assert shared[0, 1:4].tolist() == [2, 0, 0] and shared[3, 4] == 4


@pytest.mark.parametrize(("name", "d"), [("polynomial", 6), ("fourier", 9), ("rbf", 9)])
def test_a_small_basis_generalises_from_its_design(name, d):
    run = train({"name": "gridworld", "kwargs": {"size": 6}}, features={"name": name, "order": 2}, **EXACT)
    last = run.history[-1]
    assert last["design/dimension"] == 4 * d and last["lookahead/targets"] <= 4 * d * (d + 1) / 2
    assert 0 < last["theory/critic_error"] <= last["theory/b"] and last["gap"] < gaps(run)[0] / 2


def test_the_linear_mdps_own_features_are_the_default_and_make_no_error():
    run = train({"name": "linear_mdp", "kwargs": {"states": 300, "dim": 5}}, **EXACT)
    last = run.history[-1]
    assert (
        last["design/dimension"] == 5
        and last["lookahead/targets"] <= 15
        and run.summary["certificate"] <= 1.01
    )
    assert last["theory/critic_error"] < 1e-12


def test_the_fit_is_weighted_least_squares_on_the_design():
    run = train(TabularMDP(P, R), features=PSI, **EXACT | {"iterations": 1})
    rows = PSI.reshape(-1, 3)
    support, rho = deep_hpmd.optimal_design(rows)
    targets = q_h(P, R, np.full(R.shape, 1 / R.shape[1]), 0.8, 2).ravel()[support]
    theta = np.linalg.lstsq(rho[:, None] ** 0.5 * rows[support], rho**0.5 * targets, rcond=None)[0]
    assert len(support) > 3  # or the weights would not matter
    np.testing.assert_allclose(run.policy.q_values(STATES), PSI @ theta, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_arrays_and_functions_give_the_same_run_and_load_again(form):
    run, reference = (train(TabularMDP(P, R), features=psi, **EXACT) for psi in (FORMS[form], PSI))
    assert gaps(run) == pytest.approx(gaps(reference))
    loaded = deep_hpmd.load(run.dir, **({"features": FORMS[form]} if callable(FORMS[form]) else {}))
    np.testing.assert_allclose(loaded.policy.probabilities(STATES), reference.policy.probabilities(STATES))


def test_a_missing_function_is_named():
    run = train(TabularMDP(P, R), features=FORMS["of a batch"], **EXACT)
    with pytest.raises(UserError, match="features="):
        deep_hpmd.load(run.dir)
    with pytest.raises(UserError, match="features="):
        train(TabularMDP(P, R), resume=run.dir, iterations=7)
    assert (
        train(TabularMDP(P, R), resume=run.dir, iterations=7, features=FORMS["of a batch"]).policy.iteration
        == 7
    )


def test_features_of_the_state_alone_get_weights_for_each_action():
    run = train(TabularMDP(P, R), features=lambda states: np.eye(len(R))[states], **EXACT)
    assert run.history[-1]["design/dimension"] == R.size and run.history[-1]["theory/critic_error"] < 1e-9


def test_repeated_zero_and_badly_scaled_features_change_nothing():
    awkward = np.concatenate([PSI * [1e-6, 1, 1e6], PSI[..., :1], 0 * PSI], axis=-1)
    runs = [
        train(TabularMDP(P, R), features=psi, sampler={"tolerance": 1e-7}, **EXACT) for psi in (PSI, awkward)
    ]
    np.testing.assert_allclose(*(run.policy.at(1).q_values(STATES) for run in runs), rtol=1e-4)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (PSI[1:], "shape"),
        (PSI * np.nan, "finite"),
        (PSI * 0, "Every feature is 0"),
        (lambda states: PSI[0, 0], "shape"),
        ("env", "there are none"),
    ],
)
def test_bad_features_are_refused(features, message):
    with pytest.raises(UserError, match=message):
        train(TabularMDP(P, R), features=features, **EXACT)


def test_fitted_leaves_tend_to_q_h_from_rollouts_on_the_design_alone():
    leaf = {"name": "fitted", "rollouts": 500, "horizon": 20}
    run = train({"name": "linear_mdp", "kwargs": {"states": 300}}, **EXACT | {"gamma": 0.7, "leaf": leaf})
    assert max(row["theory/estimation_error"] for row in run.history[1:]) < 0.05
    assert gaps(run)[-1] < gaps(run)[0] / 10
    assert run.history[1]["simulator_steps"] == run.history[1]["lookahead/targets"] * 500 * 20


def test_the_learner_asks_about_a_number_of_states_that_does_not_grow_with_the_mdp():
    S, M, H, pool = 200_000, 2, 3, 50
    mdp, asked = LinearMDP(S), set()

    def psi(states):
        asked.update(states.tolist())
        return mdp.features(torch.as_tensor(states))

    sizes = {"lookahead": {"samples": M}, "leaf": {"rollouts": 1, "horizon": H}, "sampler": {"pool": pool}}
    env = {"name": "linear_mdp", "kwargs": {"states": S}}
    run = train(env, method="linear", h=2, iterations=2, features=psi, evaluation={"theory": False}, **sizes)
    samples = run.summary["simulator_steps"]
    assert samples <= 2 * run.history[-1]["lookahead/targets"] * M * (1 + 4 * M * (1 + H))
    assert pool < len(asked) <= pool + samples
