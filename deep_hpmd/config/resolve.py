"""From presets, files and the user's settings to one `Config`. Nothing here imports torch."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, is_dataclass
from operator import attrgetter
from os import PathLike
from pathlib import Path

from deep_hpmd.config.files import dump_yaml, parse_yaml, read_text
from deep_hpmd.config.frozen import ADDED, FORMAT_1
from deep_hpmd.config.schema import AUTO, Config, imitates, is_given_steps
from deep_hpmd.config.values import FIELDS, Tree, assign, expand, instantiate, merge, written
from deep_hpmd.errors import UserError

DEFAULT_PRESET = "cartpole"
ONLINE_METHODS = ("deep", "mcts")
ADAPTIVE_RULES = ("adaptive", "shared")
FREE_ON_RESUME = (
    "steps",
    "iterations",
    "progress",
    "threads",
    "rank_timeout",
    "device",
    "checkpoint",
    "target_return",
    "env.retrace",
    "evaluation.copies",
)
RUN_HEADER = "# The settings of a deep-hpmd run. Pass this file as config=FILE to repeat it.\n"


def resolve(settings: Tree) -> Config:
    """Schema < method preset < environment preset < its section for the method < `config` < `settings`."""
    user = user_layer(settings)
    given = user.get("data", {}).get("path") or user.get("start")
    name = _preset_name(
        ({"id": None} if given and not user.get("env", {}).get("name") else {}) | user.get("env", {})
    )
    preset, by_method = _preset("env", name) if name else ({}, {})
    method = user.get("method") or preset.get("method") or Config.method
    chosen = {"method": method, "env": {"name": name}}
    config = instantiate(merge(_preset("method", method)[0], preset, by_method.get(method, {}), user, chosen))
    if config.stepsize.name in ADAPTIVE_RULES and "window" not in user.get("policy", {}):
        config.policy.window = None  # these rules need every step, whatever window a preset has
    if imitates(config):
        _start_gently(config, user)
    elif any(asdict(config.data).values()):
        raise UserError("The logs' file is missing. Give it as data=FILE, or as `path` in the mapping.")
    rule = user.get("stepsize", {})
    if "eta" in rule and "name" not in rule and config.stepsize.name not in ("constant", "geometric"):
        raise UserError(f"stepsize={config.stepsize.name} does not use `eta`. Add stepsize=constant.")
    return _with_one_budget(config, user)


def resume_config(saved: Config, settings: Tree, done: int | None = None) -> Config:
    """`saved` with those of `settings` that do not change what is learned. Other changes are refused.

    The budget may shrink to just above `done`, the part of it that is spent.
    """
    user = user_layer(settings)
    if user.get("env", {}).get("name") is None:  # an id alone says nothing of the preset
        user.get("env", {}).pop("name", None)
    config = instantiate(merge(asdict(saved), user))
    for key, field in FIELDS.items():
        before, after = attrgetter(key)(saved), attrgetter(key)(config)
        # `auto` was settled when the run began. For history it is a choice of its own.
        if field.metadata.get("auto") and after == AUTO and key != "history":
            assign(config, key, after := before)
        fixed = not is_dataclass(field.type) and not {key, key.split(".")[0]} & set(FREE_ON_RESUME)
        if fixed and repr(before) != repr(after):  # by repr, so that a NaN in env.kwargs equals itself
            raise UserError(
                f"`{key}` cannot change from {written(key, before)} to {written(key, after)} when a run "
                "resumes. Leave it out, or start a new run with config=RUN/config.yaml."
            )
    config = _with_one_budget(config, user)
    budget = budget_key(saved)
    least = getattr(saved, budget) or 0  # an agent's run has none
    least = least if done is None else min(least, done + 1)
    if getattr(config, budget) < least:
        raise UserError(f"A resumed run's budget cannot shrink that far. Give {budget}={least} or more.")
    return config


def user_layer(settings: Tree, repeats: bool = True) -> Tree:
    """The user's `config` file under their other settings, checked. `resume` and `trust` are the caller's.

    Without `repeats`, a run's own config.yaml is left out: it lists every setting, chosen or not.
    """
    given = _with_task(expand({k: v for k, v in settings.items() if k not in ("config", "resume", "trust")}))
    path = settings.get("config")
    if path is None:
        return given
    if not isinstance(path, str | PathLike):
        raise UserError(f"`config` cannot be a {type(path).__name__}. Give the path of a YAML file.")
    with _reading(path) as text:
        filed = _with_task(expand(parse_yaml(text)))
        if not filed:
            raise UserError("It holds no settings. Add some, or leave `config` out.")
        if text.startswith(RUN_HEADER.rstrip()):
            _check_whole(text)
            filed.pop("run_dir", None)  # a repeat gets its own folder
            filed = merge(expand(ADDED), filed) if repeats else {}
    if "name" in given.get("env", {}):  # `env=` replaces the file's task, and its id with it
        filed.get("env", {}).pop("id", None)
    return merge(filed, given)


def to_yaml(config: Config) -> str:
    return RUN_HEADER + dump_yaml(written("", asdict(config)))


def from_yaml(path: str | PathLike[str]) -> Config:
    """What `to_yaml` wrote. No preset or default is read, so retuning one never changes a stored run."""
    with _reading(path) as text:
        _check_whole(text)
        return instantiate(merge(expand(FORMAT_1), expand(ADDED), expand(parse_yaml(text))))


def budget_key(config: Config) -> str:
    offline = config.steps == 0 and is_given_steps(config)
    return "steps" if config.method in ONLINE_METHODS and not offline else "iterations"


def spent_key(config: Config) -> str:
    """The key of a metrics row that says how much of the budget is spent."""
    return "env_steps" if budget_key(config) == "steps" else "iteration"


def configs_dir() -> Path:
    """`configs/` inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def env_presets() -> list[str]:
    return sorted(path.stem for path in (configs_dir() / "env").glob("*.yaml"))


def _preset(group: str, name: str) -> tuple[Tree, dict[str, Tree]]:
    """A preset's own settings, and its sections for particular methods."""
    with _reading(configs_dir() / group / f"{name}.yaml") as text:
        settings = parse_yaml(text)
        sections = settings.pop("methods", None) or {}
        return expand(settings), {
            expand({"method": m})["method"]: expand(s or {}) for m, s in sections.items()
        }


def _with_task(layer: Tree) -> Tree:
    """Decide whether the layer's `env=` is a preset's name or an id."""
    env = layer.get("env", {})
    name = env.get("name")
    if name is None:
        return layer
    if name.lower() in env_presets():
        return merge(layer, {"env": {"name": name.lower()}})
    if env.get("id") not in (None, name):
        raise UserError(
            f"There is no preset `{name}`. Give `env.id` alone, or one of {', '.join(env_presets())}."
        )
    return merge(layer, {"env": {"name": None, "id": name}})


def _preset_name(env: Tree) -> str | None:
    if env.get("name") or "id" not in env:
        return env.get("name") or DEFAULT_PRESET
    if env["id"] is None:
        return None
    # Of presets that share an id, the one with the shortest name is the plain task.
    for name in sorted(env_presets(), key=len):
        known = _preset("env", name)[0].get("env", {}).get("id", "")
        if env["id"] in (known, known.rpartition(":")[2]):  # its module may have been imported already
            return name
    return None


def _start_gently(config: Config, user: Tree) -> None:
    """A run that starts from a working policy does not give it up to explore, unless that is asked for."""
    if config.method not in ONLINE_METHODS:
        raise UserError(f"method={config.method} takes no data, start or controller. Use method=deep.")
    if "curiosity" not in user.get("model", {}) or config.steps == 0:
        config.model.curiosity = 0.0
    for name, value in {"explore": 0.0, "cut": None}.items():
        if name not in user.get("replay", {}):
            setattr(config.replay, name, value)


def _with_one_budget(config: Config, user: Tree) -> Config:
    used, unused = ("steps", "iterations") if config.method in ONLINE_METHODS else ("iterations", "steps")
    both = used == "steps" and is_given_steps(config)
    if user.get(unused) is not None and not both:
        raise UserError(f"method={config.method} does not use `{unused}`. Give its budget as {used}=N.")
    if getattr(config, used) is None:
        raise UserError(f"method={config.method} needs a budget. Give {used}=N.")
    if not both:
        setattr(config, unused, None)
    if config.target_return is not None and not config.evaluation.episodes:
        raise UserError("target_return is checked by evaluation, which is off. Give evaluation.episodes=N.")
    return config


def _check_whole(text: str) -> None:
    if not text.rstrip().endswith("\n..."):
        raise UserError("It is truncated: the last line, `...`, is missing. Restore it from a copy.")


@contextmanager
def _reading(path: str | PathLike[str]) -> Iterator[str]:
    """Yield the file's text, and put its name on any refusal."""
    try:
        yield read_text(Path(path).expanduser())
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
