import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from deep_hpmd import TabularMDP
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.mdp.low_rank import LinearMDP


def random_tables(seed, S=6, A=3):
    """Rows of unequal length."""
    rng = np.random.default_rng(seed)
    P = rng.random((S, A, S)) ** 3 * (rng.random((S, A, S)) < 0.6)
    P[np.arange(S), :, rng.integers(S, size=S)] += 0.1
    return P / P.sum(-1, keepdims=True), rng.normal(size=(S, A))


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def assert_plays(mdp, P, R, draws=4000):
    """Expectations and samples of `mdp` are those of the dense tables."""
    S, A = R.shape
    rng = np.random.default_rng(0)
    V, pi = rng.normal(size=S), rng.dirichlet(np.ones(A), size=S)
    solved = np.linalg.solve(np.eye(S) - 0.9 * np.einsum("sa,sat->st", pi, P), (pi * R).sum(1))
    np.testing.assert_allclose(mdp.backup(torch.tensor(V), 0.9), R + 0.9 * P @ V, atol=1e-12)
    np.testing.assert_allclose(mdp.evaluate(torch.tensor(pi), 0.9), solved, atol=1e-11)

    pairs = torch.arange(S * A).repeat(draws)
    states, rewards, discounts = mdp.step(pairs // A, pairs % A, seeded())
    shares = torch.bincount(pairs * S + states, minlength=P.size).view(P.shape).numpy() / draws
    assert (np.abs(shares - P) <= 5 * np.sqrt(P / draws) + (P > 0) * 2 / draws).all()
    np.testing.assert_allclose(rewards, R.ravel()[pairs], atol=1e-12)
    assert (discounts == 1).all() and mdp.calls == len(pairs) and isinstance(mdp, FiniteMDP)


@given(
    st.integers(0, 10_000), st.integers(1, 8), st.integers(1, 3), st.sampled_from(["array", "tensor", "csc"])
)
def test_a_table_plays_what_it_was_given(seed, S, A, form):
    P, R = random_tables(seed, S, A)
    forms = {"array": P, "tensor": torch.tensor(P), "csc": sparse.csc_matrix(P.reshape(-1, S))}
    assert_plays(TabularMDP(forms[form], R, layout="SAS"), P, R)


@pytest.mark.parametrize("jump", [2, 3000])
def test_large_sparse_tables_are_evaluated_to_rounding_error(jump):
    S, rng = 3000, np.random.default_rng(0)
    rows = np.arange(2 * S).repeat(4)
    targets = np.abs(rows // 2 - rng.integers(jump, size=len(rows)))
    P, V = sparse.coo_array((np.full(len(rows), 0.25), (rows, targets)), (2 * S, S)), rng.normal(size=S)
    mdp = TabularMDP(P, V[:, None] - 0.99 * (P @ V).reshape(S, 2))  # every policy is worth V
    np.testing.assert_allclose(mdp.evaluate(torch.full((S, 2), 0.5).double(), 0.99), V, atol=1e-10)


def test_nothing_is_added_after_termination():
    mdp = TabularMDP._from_outcomes((1, 1), 0, [0.25, 0.75], 0, [5.0, 1.0], [True, False])
    assert mdp.backup(torch.tensor([100.0]).double(), 0.5).item() == 2 + 0.75 * 50
    assert mdp.evaluate(torch.ones(1, 1).double(), 0.5).item() == pytest.approx(2 / (1 - 0.375))
    assert mdp.reward_range == (0, 2)
    zeros = torch.zeros(100, dtype=torch.int64)
    _, rewards, discounts = mdp.step(zeros, zeros, seeded())
    assert set(zip(rewards.tolist(), discounts.tolist(), strict=True)) == {(5, 0), (1, 1)}


def test_deterministic_means_one_outcome_and_no_noise():
    assert TabularMDP(np.eye(2)[:, None], np.ones((2, 1))).deterministic
    assert not TabularMDP(*random_tables(0)).deterministic
    noisy = TabularMDP._from_outcomes((1, 2), [0, 1], 1.0, 0, 3.0, False, noise=[0.0, 2.0])
    actions = torch.arange(20_000) % 2
    rewards = noisy.step(0 * actions, actions, seeded()).rewards.view(-1, 2)
    assert not noisy.deterministic
    assert rewards.mean(0).tolist() == pytest.approx([3, 3], abs=0.1)
    assert rewards.std(0).tolist() == pytest.approx([0, 2], abs=0.1)


@pytest.mark.parametrize("mdp", [TabularMDP(*random_tables(0)), LinearMDP()])
def test_samples_depend_on_the_generator_alone_and_copies_count_their_own(mdp):
    zeros, before = torch.zeros(200, dtype=torch.int64), torch.get_rng_state()
    first, other = mdp.step(zeros, zeros, seeded()), mdp.to(torch.device("cpu"))
    assert torch.equal(first.states, other.step(zeros, zeros, seeded()).states)
    assert not torch.equal(first.states, other.step(zeros, zeros, seeded(1)).states)
    assert (mdp.calls, other.calls) == (200, 400) and torch.equal(before, torch.get_rng_state())


def test_float32_rounding_is_renormalised():
    P, R = random_tables(0, S=50)
    ones = TabularMDP(P.astype(np.float32), 0 * R).backup(torch.ones(50).double(), 1.0)
    np.testing.assert_allclose(ones, 1, rtol=1e-14)


@pytest.mark.parametrize(
    "row", [[0.45, 0.9, 0.45], [1.5, -0.5, 0], [np.nan, 1, 0], [np.inf, 0, 0], [0, 0, 0]]
)
@pytest.mark.parametrize("form", [np.asarray, lambda P: sparse.csr_array(P.reshape(6, 3))])
def test_a_bad_row_is_named(row, form):
    P, R = random_tables(0, S=3, A=2)
    P[2, 1] = row
    with pytest.raises(UserError, match="state 2, action 1"):
        TabularMDP(form(P), R)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rewards": [[0, 0], [np.nan, 0]]}, "state 1, action 0, the reward is nan"),
        ({"rewards": np.zeros((2, 3))}, "2 states and 2 actions"),
        ({"rewards": np.zeros(3)}, "rewards has shape"),
        ({"transitions": [[1], [0, 1]]}, "not an array"),
        ({"transitions": np.broadcast_to(0.0, (10**5, 2, 10**5))}, "20,000,000,000 numbers"),
        ({"initial": [0.5, 0.6]}, "initial sums to 1.1"),
        ({"initial": [1.0]}, "initial has shape"),
        ({"legal": [[1, 0], [0, 0]]}, "State 1 has no legal action"),
        ({"legal": [1, 0]}, "legal is not"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(UserError, match=message):
        TabularMDP(**{"transitions": np.full((2, 2, 2), 0.5), "rewards": np.zeros((2, 2))} | change)


def test_an_illegal_action_needs_no_row():
    P, R = random_tables(0, S=2, A=2)
    assert TabularMDP(P, R, layout="SAS").legal(torch.tensor([0])) is None
    P[0, 1] = 0
    mdp = TabularMDP(P, R, legal=[[True, False], [True, True]], layout="SAS")
    assert mdp.legal(torch.tensor([1, 0])).tolist() == [[True, True], [True, False]]


def test_the_linear_mdp_is_its_features_times_uniform_rungs():
    mdp = LinearMDP(states=14, actions=3, dim=4)
    psi = mdp.features(torch.arange(14)).numpy()
    mu = np.arange(14) * 4 // 14 == np.arange(4)[:, None]
    assert_plays(mdp, psi @ (mu / mu.sum(1, keepdims=True)), psi @ [0.3, 0.2, 0.1, 1])


def test_a_misspecified_mdp_samples_what_it_expects():
    mdp = LinearMDP(states=14, actions=3, dim=4, misspecification=0.4)
    R = mdp.backup(torch.zeros(14).double(), 1.0)
    P = torch.stack([mdp.backup(unit, 1.0) - R for unit in torch.eye(14).double()], dim=-1)
    assert_plays(mdp, P.numpy().clip(0), R.numpy())


def linear_policy_iteration(mdp, gamma, project):
    """The values of the uniform policy and its successors, each greedy for Q or its least-squares fit."""
    psi = mdp.features(torch.arange(mdp.n_states))
    fit = torch.linalg.pinv(psi.flatten(0, 1))
    values = [mdp.evaluate(torch.full(psi.shape[:2], 1 / mdp.n_actions).double(), gamma)]
    for _ in range(12):
        q = mdp.backup(values[-1], gamma)
        q = psi @ (fit @ q.flatten()) if project else q
        values.append(mdp.evaluate(torch.eye(mdp.n_actions).double()[q.argmax(1)], gamma))
    return torch.stack(values)


def test_the_error_floor_grows_with_misspecification():
    floors = []
    for level in (0.0, 0.1, 0.3, 0.6):
        mdp = LinearMDP(misspecification=level)
        best, learned = (linear_policy_iteration(mdp, 0.9, project)[-1] for project in (False, True))
        floors.append((best - learned).max().item())
    assert floors[0] < 1e-9 and (np.diff(floors) > 0.01).all()


def test_one_greedy_step_does_not_solve_the_linear_mdp():
    values = linear_policy_iteration(LinearMDP(), 0.9, project=False)
    gaps = (values[-1] - values).amax(1)
    assert gaps[0] > 3 and gaps[1] > 0.5


def test_a_huge_linear_mdp_needs_no_table_to_be_sampled():
    mdp = LinearMDP(states=10**7)
    pool = mdp.pool(100, seeded())
    assert len(pool.unique()) == 100 and 0.99e7 <= pool.max() < 1e7
    assert torch.linalg.matrix_rank(mdp.features(pool).flatten(0, 1)) == 8
    assert mdp.step(pool, pool % 4, seeded()).states.max() < 1e7
    assert "_table" not in vars(mdp)
    assert LinearMDP(states=20).pool(100, seeded()).tolist() == list(range(20))
