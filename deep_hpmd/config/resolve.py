"""From presets and the user's settings to one `Config`.

Each layer overrides those before it: the defaults, `configs/method/METHOD.yaml`, `configs/env/PRESET.yaml`,
that file's section `methods: {METHOD: ...}`, `config=FILE`, and the command line or keyword arguments.
Mappings merge key by key, `env.kwargs` included. A list is replaced whole.

The preset is the one that `env=` names, also if `env.id` is then changed. Otherwise it is the one with the
task's id, and of several the one with the shortest name. An object has one only if it came from
`gymnasium.make` and has no further wrappers. With no task at all it is `cartpole`, unless `data` or `start`
is given.

- `1e5` and `100_000` are whole numbers. NumPy scalars and paths are accepted. Booleans, NaN and infinity are
  refused where a number is expected.
- Names of settings, choices and presets ignore letter case. Gymnasium ids and the keys of `env.kwargs` do
  not.
- `env.kwargs` holds only what YAML can store, and tuples become lists.
- Paths need only the shell's quoting, whatever spaces, accents or equals signs they hold.
"""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from deep_hpmd.config.files import opened, parse_yaml
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import FIELDS, Layer, as_layer, changed, flatten, merge
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.settings import ADAPTIVE_RULES

DEFAULT_PRESET = "cartpole"
FREE_ON_RESUME = (
    *("steps", "iterations", "target_return", "progress", "threads", "rank_timeout", "device", "env.retrace"),
    *("checkpoint.", "evaluation.every", "evaluation.episodes", "evaluation.copies"),
)


def resolve(settings: Mapping[str, Any]) -> Config:
    """Defaults < method preset < environment preset < its section for the method < `settings`.

    Under a `cost_limit`, the method preset includes its section `limited`.
    """
    user = with_task(flatten(settings))
    name = _preset_name(user)
    preset, by_method = _preset("env", name) if name else ({}, {})
    method = user.get("method") or preset.get("method") or Config.method
    given, (usual, sections) = merge(preset, by_method.get(method, {}), user), _preset("method", method)
    limited = sections["limited"] if given.get("cost_limit") is not None else {}
    config = changed(Config(), merge(usual, limited, given, {"method": method, "env.name": name}))
    unless_given: Layer = {}
    if config.stepsize.name in ADAPTIVE_RULES:  # these rules need every step
        unless_given |= {"policy.window": None}
    if config.limits:  # until the first iteration there is no model for the guard
        unless_given |= {"replay.warmup": 0}
    if config.imitates:  # a run that starts from a working policy does not give it up to explore
        if not config.online:
            raise UserError(f"method={config.method} takes no data, start or controller. Use method=deep.")
        unless_given |= {"model.curiosity": 0.0, "replay.cut": None}
    elif any(asdict(config.data).values()):
        raise UserError("The logs' file is missing. Give it as data=FILE, or as `path` in the mapping.")
    scheduled = config.stepsize.name in ("constant", "geometric")
    if "stepsize.eta" in user and "stepsize.name" not in user and not scheduled:
        raise UserError(f"stepsize={config.stepsize.name} does not use `eta`. Add stepsize=constant.")
    return _with_one_budget(changed(config, {k: x for k, x in unless_given.items() if k not in user}), user)


def resume_config(saved: Config, settings: Mapping[str, Any], done: int | None = None) -> Config:
    """`saved` with those of `settings` that do not change what is learned. Other changes are refused.

    The budget may shrink to just above `done`, the part of it that is spent.
    """
    stored, user = as_layer(saved), with_task(flatten(settings))
    if user.get("env.name") is None:  # an id alone says nothing of the preset
        user.pop("env.name", None)
    # `auto` was settled when the run began. For history it is a choice of its own.
    settled = {key for key, x in user.items() if x == "auto" and "auto" in FIELDS[key].metadata} - {"history"}
    wanted = merge(stored, {key: x for key, x in user.items() if key not in settled})
    for key, before in stored.items():
        free = any(key == x or (x.endswith(".") and key.startswith(x)) for x in FREE_ON_RESUME)
        if not free and repr(before) != repr(wanted[key]):  # by repr, as a NaN does not equal itself
            raise UserError(
                f"`{key}` cannot change from {before} to {wanted[key]} when a run resumes. "
                "Leave it out, or start a new run with config=RUN/config.yaml."
            )
    config, budget = _with_one_budget(changed(saved, wanted), user), saved.budget_key
    least = getattr(saved, budget) or 0  # an agent's run has none
    least = least if done is None else min(least, done + 1)
    if getattr(config, budget) < least:
        raise UserError(f"A resumed run's budget cannot shrink that far. Give {budget}={least} or more.")
    return config


def with_task(layer: Layer) -> Layer:
    """Decide whether the layer's `env=` is a preset's name or an id."""
    if (name := layer.get("env.name")) is None:
        return layer
    if name.lower() in env_presets():
        return layer | {"env.name": name.lower()}
    if layer.get("env.id") not in (None, name):
        raise UserError(
            f"There is no preset `{name}`. Give `env.id` alone, or one of {', '.join(env_presets())}."
        )
    return layer | {"env.name": None, "env.id": name}


def configs_dir() -> Path:
    """`configs/` inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def env_presets() -> list[str]:
    return sorted(path.stem for path in (configs_dir() / "env").glob("*.yaml"))


def _preset(group: str, name: str) -> tuple[Layer, dict[str, Layer]]:
    """A preset's own settings, and its sections: for particular methods, and `limited`."""
    with opened(configs_dir() / group / f"{name}.yaml") as text:
        settings = parse_yaml(text)
        methods = settings.pop("methods", None) or {}
        sections = {flatten({"method": m})["method"]: flatten(s or {}) for m, s in methods.items()}
        sections["limited"] = flatten(settings.pop("limited", {}))
        return flatten(settings), sections


def _preset_name(user: Layer) -> str | None:
    if user.get("env.name") or not ("env.id" in user or user.get("data.path") or user.get("start")):
        return user.get("env.name") or DEFAULT_PRESET
    # Of presets that share an id, the one with the shortest name is the plain task.
    for name in sorted(env_presets(), key=len) if user.get("env.id") else ():
        known = _preset("env", name)[0].get("env.id", "")
        if user["env.id"] in (known, known.rpartition(":")[2]):  # its module may have been imported already
            return name
    return None


def _with_one_budget(config: Config, user: Layer) -> Config:
    used, unused = ("steps", "iterations") if config.online else ("iterations", "steps")
    both = config.online and config.is_given_steps
    if user.get(unused) is not None and not both:
        raise UserError(f"method={config.method} does not use `{unused}`. Give its budget as {used}=N.")
    if getattr(config, used) is None:
        raise UserError(f"method={config.method} needs a budget. Give {used}=N.")
    if config.target_return is not None and config.evaluation.episodes == 0:
        raise UserError("target_return is checked by evaluation, which is off. Give evaluation.episodes=N.")
    return config if both else changed(config, {unused: None})
