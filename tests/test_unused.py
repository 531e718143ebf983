"""A setting that the chosen parts do not read is named."""

from operator import attrgetter
from pathlib import Path

import pytest
from toys import QUIET, Corridor, timeless, tiny

import deep_hpmd
from deep_hpmd.config.values import FIELDS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_warning_names_each_setting_and_why():
    Path("mine.yaml").write_text("critic: {width: 7}")
    words = "`critic.width` with critic=table, `lookahead.simulations` with lookahead=exact"
    with pytest.warns(UserWarning, match=f"no effect: {words}. Leave"):
        settings = {"lookahead.simulations": 5, "stepsize.per_state": True, "config": "mine.yaml"} | QUIET
        run = deep_hpmd.train("FrozenLake-v1", method="exact", iterations=1, **settings)
    assert deep_hpmd.train(config=run.dir / "config.yaml").summary["gap"] == run.summary["gap"]
    with pytest.warns(UserWarning, match="`policy.min_std` with discrete actions"):
        deep_hpmd.Agent(Corridor.observation_space, Corridor.action_space, policy={"min_std": 0.5}).close()
    with pytest.warns(UserWarning, match="`env.repeat` with an Agent"):
        deep_hpmd.Agent(Corridor.observation_space, Corridor.action_space, env={"repeat": 2}).close()


def another(key, value):
    if choices := FIELDS[key].metadata.get("choices"):
        return choices[-1 if key == "model.encoder" else 2]
    if isinstance(value, bool | dict):
        return {"a": 1} if value == {} else not value
    if "float" in str(FIELDS[key].type):
        return 1.5 if key == "replay.recency" else 0.37
    return (value or 1) + 3


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        ("CartPole-v1", {"steps": 20}),
        ("CartPole-v1", {"steps": 20, "critic": "linear", "sampler": "design", "lookahead": "mcts"}),
        ("Pendulum-v1", {"steps": 20, "model.encoder": "identity", "policy": "distilled"}),
        ("Pendulum-v1", {"steps": 20, "model": "simulator", "lookahead": "mcts"}),
        ("FrozenLake-v1", {"steps": 20, "method": "mcts"}),
        ("FrozenLake-v1", {"iterations": 2, "method": "exact"}),
        ("FrozenLake-v1", {"iterations": 2, "method": "linear", "features": "one_hot", "leaf": "fitted"}),
    ],
    ids=str,
)
def test_what_is_called_unused_changes_nothing(env, settings):
    run = tiny(env, **settings)
    config = run.policy.config
    changed = {
        key: another(key, attrgetter(key)(config)) for key in unused(config, run.policy.task.codec.spec)
    }
    changed = {k: v for k, v in changed.items() if k not in ("stepsize.eta", "replay.candidates")}  # refused
    assert len(changed) > 10 and timeless(tiny(env, **settings | changed).history) == timeless(run.history)
