"""A setting gets a warning exactly if changing it changes nothing."""

import re
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import gymnasium
import pytest
from gymnasium.spaces import MultiDiscrete
from stored_kinds import PAIR, Dice
from toys import BRIEF_CLONE, QUIET, TINY, Fall, Tank, each_step, logged, timeless

import deep_hpmd
from deep_hpmd.config.values import FIELDS, PUBLIC, as_layer
from deep_hpmd.errors import UserError

# These choose the task, a part or the budget, or show in no row.
UNSEEN = re.compile(
    r"method|steps|iterations|target_return|start|controller|reward|run_dir|device|threads"
    r"|history|setpoints|limits|rate_limit|move_penalty|cost_limit"
    r"|(?!features)\w+\.name|env\.id|(data|checkpoint)\.\w+"
)
SILENT = {"progress", "rank_timeout", "env.retrace", "env.kwargs", "env.copies", "evaluation.copies"}
# Values that show within two iterations. Other numbers are raised or lowered a little.
OTHER = {
    "effort": 2,
    "env.wrappers": [{"name": "ClipReward", "max_reward": -0.5}],
    "evaluation.every": 1,
    "evaluation.max_steps": 1,
    "features.name": "rbf",
    "leaf.horizon": 1,
    "lookahead.actions": 1,
    "lookahead.precision": "bfloat16",
    "lookahead.simulations": 1,
    "model.curiosity": 0,
    "model.encoder": "identity",
    "model.outcomes": 1,
    "critic.curvature": 50,
    "policy.window": 1,
    "replay.capacity": 3,
    "replay.cut": 1,
    "replay.recency": 9,
    "replay.warmup": 12,
    "sampler.pool": 3,
}
# These are read, but the other value happens to give the same rows.
SAME = {
    "logs": {"model.outcomes", "feedback.enabled"},
    "board": {"model.encoder"},
    "exact": {"seed"},
    "linear": {"sampler.tolerance"},
}
# For time, these are changed one by one only in the kinds that are no variant of another.
COMMON = re.compile(r"(model|leaf|critic)\.(width|updates|batch|rate|states|trace)|(env|evaluation)\..*|\w+")
VARIANTS = ("continuous", "conv", "factored", "plain step", "linear", "agent", "board", "logs")
BASE = (
    TINY | BRIEF_CLONE | {"h": 3, "evaluation.episodes": 1, "evaluation.every": 0, "evaluation.max_steps": 3}
)
STEPS, ITERATIONS = {"steps": 20}, {"iterations": 2}
LINE, PENDULUM = partial(Dice, PAIR), partial(gymnasium.make, "Pendulum-v1", max_episode_steps=8)
QUEUE = {"id": "deep_hpmd/Queue-v0", "kwargs": {"size": 8, "max_episode_steps": 4}}
# Each kind of run, with some of the settings that have no effect on it.
KINDS = {
    "discrete": (LINE, STEPS, "policy.min_std critic.curvature lookahead.samples sampler.actions"),
    "continuous": (PENDULUM, STEPS, "lookahead.precision lookahead.width model.outcomes"),
    "board": (
        Fall,
        STEPS,
        "model.caution model.curiosity model.latents model.outcomes model.unroll lookahead.samples",
    ),
    "conv": (Fall, STEPS | {"model.encoder": "conv", "model.curiosity": 0}, "lookahead.samples"),
    "factored": (partial(Dice, PAIR, MultiDiscrete([5, 4, 4])), STEPS, "policy.min_std critic.curvature"),
    "plain step": (
        LINE,
        STEPS | {"h": 1, "stepsize.normalize": False, "replay.cut": None, "model.curiosity": 0},
        "stepsize.per_state stepsize.warmup lookahead.width",
    ),
    "mcts": (QUEUE, STEPS | {"method": "mcts", "h": 1}, "stepsize.per_state lookahead.simulations"),
    "exact": (QUEUE, ITERATIONS | {"method": "exact"}, "env.retrace replay.gather model.width"),
    "linear": (QUEUE, ITERATIONS | {"method": "linear", "features.name": "one_hot"}, "features.order"),
    "logs": (
        None,
        ITERATIONS | {"data": logged(Tank(), 20)},
        "model.curiosity replay.recency replay.capacity replay.gather "
        "effort env.repeat env.copies env.wrappers evaluation.episodes",
    ),
    "agent": (
        deep_hpmd.Agent,
        {},
        "replay.cut evaluation.every evaluation.episodes env.retrace env.repeat rank_timeout progress",
    ),
}


def outcome(env, settings):
    """The run, what it did, and the settings that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if env is deep_hpmd.Agent:
            with deep_hpmd.Agent(Tank.observation_space, Tank.action_space, **settings) as agent:
                for step in each_step(logged(Tank(), 20)):
                    agent.observe(step[0], agent.act(step[0]), *step[2:])
                    agent.learn()
            run = agent.run
        else:
            run = deep_hpmd.train(env, **settings)
    said = "".join(str(x.message) for x in caught if "no effect" in str(x.message))
    did = timeless(run.history), run.summary["evaluation_steps"]
    return run, did, set(re.findall("`(.*?)`", said)) & set(PUBLIC)


def another(key, value):
    if key in OTHER and OTHER[key] != value:
        return OTHER[key]
    if isinstance(value, bool | dict) or key == "env.retrace":
        return {"a": 1} if isinstance(value, dict) else not value
    return 0.37 if "float" in str(FIELDS[key].type) else (value or 1) + 2


@pytest.mark.parametrize("kind", KINDS)
def test_a_setting_is_named_exactly_if_it_changes_nothing(kind):
    env, settings, expected = KINDS[kind]
    settings = BASE | settings
    run, did, _ = outcome(env, settings)
    own = {key: x for key, x in as_layer(run.policy.config).items() if not UNSEEN.fullmatch(key)}
    own = {key: x for key, x in own.items() if key in PUBLIC}
    others = {key: another(key, x) for key, x in own.items()}
    _, _, idle = outcome(env, settings | {key: x for key, x in own.items() if key != "stepsize.eta"})
    assert idle >= set(expected.split())

    # Some have a refusal of their own, and one outcome turns the model's noise off.
    apart = {"effort", "lookahead.precision", "env.copies", "env.kwargs", "model.outcomes"}
    assert outcome(env, settings | {key: others[key] for key in idle - apart})[1] == did

    ignored = []
    for key in sorted(others.keys() - (idle - apart) - SILENT - SAME.get(kind, set())):
        if kind in VARIANTS and COMMON.fullmatch(key):
            continue
        with suppress(UserError):
            _, found, named = outcome(env, settings | {key: others[key]})
            ignored += [key] * ((found == did) != (key in named))
    assert not ignored, " ".join(ignored)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_warning_covers_a_file_but_not_a_runs_own_config():
    Path("mine.yaml").write_text("critic: {width: 7}")
    with pytest.warns(UserWarning, match="on this run: `critic.width`, `lookahead.simulations`. Leave"):
        settings = {"lookahead.simulations": 5, "stepsize.per_state": True, "config": "mine.yaml"} | QUIET
        run = deep_hpmd.train("FrozenLake-v1", method="exact", iterations=1, **settings)
    assert deep_hpmd.train(config=run.dir / "config.yaml").summary["gap"] == run.summary["gap"]
