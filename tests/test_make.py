import copy
import sys
import threading

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete

from deep_hpmd.envs.make import CannotCopy, env_factory, probe, read_mask, time_limit
from deep_hpmd.envs.stepping import advance
from deep_hpmd.errors import UserError
from deep_hpmd.mdp.tabular import TabularMDP


class Plain(gymnasium.Env):
    observation_space = action_space = Discrete(2)

    def __init__(self):
        self.visits = []

    def reset(self, *, seed=None, options=None):
        return 0, {}


class Shallow(Plain):
    def __deepcopy__(self, memo):
        return copy.copy(self)


@pytest.mark.parametrize("as_function", [False, True])
def test_an_instance_is_used_once_and_then_copied(as_function):
    env = gymnasium.make("CartPole-v1")
    env.unwrapped.gravity = 3.0
    make = env_factory((lambda: env) if as_function else env)
    first, second = make(), make()
    assert first is env and second.unwrapped is not env.unwrapped and second.unwrapped.gravity == 3.0


def test_an_instance_that_cannot_be_copied_is_remade_or_refused():
    known, unknown = gymnasium.make("CartPole-v1"), Plain()
    known.unwrapped.lock = unknown.lock = threading.Lock()
    make = env_factory(known)
    assert make().unwrapped is not make().unwrapped
    for env in (unknown, Shallow()):
        make = env_factory(env)
        assert make() is env
        with pytest.raises(CannotCopy, match="Pass a function"):
            make()


def test_a_module_in_the_current_folder(tmp_path, monkeypatch):
    (tmp_path / "my_task.py").write_text(
        "import gymnasium\n"
        "gymnasium.register('Mine-v0', 'gymnasium.envs.classic_control:PendulumEnv')\n"
        "class Double(gymnasium.RewardWrapper): pass\n"
    )
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    before = list(sys.path)
    env = env_factory("my_task:Mine-v0", {"g": 2.0}, ["my_task:Double"])()
    assert env.unwrapped.g == 2.0 and type(env).__name__ == "Double" and sys.path == before
    assert not time_limit(env)


def test_wrappers_apply_innermost_first():
    env = env_factory(
        "CliffWalking-v1", {}, [{"name": "TimeLimit", "max_episode_steps": 1}, "FlattenObservation"]
    )()
    env.reset(seed=0)
    observation, _, _, truncated, _ = env.step(0)
    assert observation.shape == (48,) and truncated and time_limit(env)


def test_tables_files_and_built_in_ids():
    transitions, rewards = np.full((3, 2, 3), 1 / 3), np.zeros((3, 2))
    np.savez("mdp.npz", transitions=transitions, rewards=rewards)
    for source in (TabularMDP(transitions, rewards), "mdp.npz"):
        assert probe(env_factory(source)()).spec.categories == (3,)
    assert probe(env_factory("deep_hpmd/Catch-v0")()).spec.actions == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("CartPol-v1",), "CartPole"),
        (("Pendulum-v0",), "Pendulum-v1"),
        (("no_such_module:Env-v0",), "Cannot import no_such_module"),
        (("CartPole-v1", {"gravty": 1}), "gravty"),
        (("FrozenLake-v1", {"map_name": "5x5"}), "env.kwargs"),
        (("CartPole-v1", {}, ["os:system"]), "no gymnasium.Wrapper"),
        (("CartPole-v1", {}, ["TimeLimit"]), "max_episode_steps"),
        ((Plain(), {"size": 1}), "only to an id"),
        ((3,), "not an environment"),
        ((lambda: gymnasium.make_vec("CartPole-v1", 2),), "vector"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*out of date")
def test_refusals_are_short_and_name_the_cause(arguments, message):
    with pytest.raises(UserError, match=message) as caught:
        env_factory(*arguments)()
    assert str(caught.value).count("\n") <= 1


def test_a_missing_extra_is_named(monkeypatch):
    def create():
        raise gymnasium.error.DependencyNotInstalled("run `pip install physics`")

    monkeypatch.setitem(
        gymnasium.registry, "Extra-v0", gymnasium.envs.registration.EnvSpec("Extra-v0", create)
    )
    with pytest.raises(UserError, match="pip install physics"):
        env_factory("Extra-v0")()


@pytest.mark.parametrize(
    "methods",
    [
        {"reset": lambda self: 0},
        {"reset": lambda self, **_: 0},
        {"step": lambda self, _: (0, 0.0, False, {})},
    ],
)
@pytest.mark.parametrize("wrappers", [[], [{"name": "TimeLimit", "max_episode_steps": 5}]])
def test_the_old_gym_interface_is_refused(methods, wrappers):
    env = env_factory(type("Old", (Plain,), methods), {}, wrappers)()
    with pytest.raises(UserError, match="Port it to Gymnasium"):
        advance(env, probe(env), 0)


def test_masks_are_found_in_info_and_through_wrappers():
    env = gymnasium.Wrapper(type("Masked", (Plain,), {"action_masks": lambda self: [True, False]})())
    assert read_mask(env, {}) == [True, False] and probe(env).spec.masked
    assert probe(gymnasium.make("Taxi-v4")).spec.masked and not probe(Plain()).spec.masked
