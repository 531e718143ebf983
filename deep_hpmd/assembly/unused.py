"""Settings that were given, and that none of the chosen parts reads."""

import warnings
from collections.abc import Iterator

from deep_hpmd.assembly.own import METHODS, is_own, named
from deep_hpmd.config.resolve import ADAPTIVE_RULES, ONLINE_METHODS, user_layer
from deep_hpmd.config.schema import Config, imitates
from deep_hpmd.config.values import FIELDS, Tree, given_keys
from deep_hpmd.data.spec import Spec


def warn_of_unused(config: Config, settings: Tree, spec: Spec, agent: bool = False) -> None:
    reasons = unused(config, spec)
    if agent:
        reasons |= dict.fromkeys(("env.kwargs", "env.wrappers", "env.repeat"), "an Agent")
    if keys := [key for key in given_keys(user_layer(settings, repeats=False)) if key in reasons]:
        listed = ", ".join(f"`{key}` with {reasons[key]}" for key in keys)
        warnings.warn(f"These settings have no effect: {listed}. Leave them out.", stacklevel=2)


def unused(config: Config, spec: Spec) -> dict[str, str]:
    """Each such setting, with the choice that rules it out."""
    reasons: dict[str, str] = {}
    for used, reason, section, names in _uses(config, spec):
        for name in () if used else names.split():
            reasons.setdefault(f"{section}.{name}", reason)
    return reasons


def _uses(config: Config, spec: Spec) -> Iterator[tuple[bool, str, str, str]]:
    """Whether some settings of a section are read, and on which choice that depends."""

    def unless(part: str, *choices: str, also: bool = False) -> tuple[bool, str, str]:
        return also or named(config, part) in choices, f"{part}={named(config, part)}", part

    def whole(section: str) -> str:
        keys = (key.partition(".") for key in FIELDS if key not in ("model.name", "model.kwargs"))
        return " ".join(name for head, _, name in keys if head == section)

    learned, critic, policy = config.model.name == "learned", config.critic.name, config.policy.name
    explores = learned and config.model.curiosity > 0  # with a neural critic and a replay sampler of its own
    actions = f"{'factored' if spec.choices else 'continuous' if spec.continuous else 'discrete'} actions"
    for part in METHODS:
        if part != "encoder":
            yield (
                *unless(part, also=is_own(config, part) or (part == "model" and is_own(config, "encoder"))),
                "kwargs",
            )
    yield *unless("stepsize", "constant", "geometric"), "eta normalize warmup"
    yield config.stepsize.normalize, "stepsize.normalize=false", "stepsize", "warmup"
    yield *unless("stepsize", "geometric"), "growth"
    yield *unless("stepsize", "constant", "geometric", *ADAPTIVE_RULES), "per_state"
    yield *unless("model", "learned"), whole("model")
    yield config.model.encoder != "identity", "model.encoder=identity", "model", "latents"
    yield config.method in ONLINE_METHODS, f"method={config.method}", "replay", whole("replay")
    yield *unless("sampler", "replay", also=explores), "states actions"
    yield *unless("sampler", "design"), "pool tolerance"
    yield spec.continuous and not spec.choices, actions, "sampler", "actions"
    yield *unless("lookahead", "monte_carlo", "beam", "mcts"), "samples"
    if config.lookahead.name != "monte_carlo":
        yield not learned or spec.board, "model=learned", "lookahead", "samples"
    yield *unless("lookahead", "beam"), "width"
    yield *unless("lookahead", "mcts"), "simulations"
    yield *unless("lookahead", "beam", "mcts"), "actions"
    yield spec.continuous, actions, "lookahead", "actions"
    yield not spec.continuous, actions, "lookahead", "width"
    yield *unless("leaf", "rollouts", "fitted"), "rollouts"
    yield *unless("leaf", "rollouts", "fitted", "network"), "horizon"
    yield *unless("leaf", "network"), "trace states width updates rate"
    networks = explores or policy == "distilled"
    yield *unless("critic", "linear"), "ridge"
    yield *unless("critic", "neural", also=networks or imitates(config)), "width"
    yield *unless("critic", "neural", also=networks), "updates batch rate curvature"
    yield spec.continuous, actions, "critic", "curvature"
    yield critic == "linear", f"critic={critic}", "features", whole("features")
    yield *unless("features", "auto", "polynomial", "fourier", "rbf", "tiles"), "order"
    yield *unless("policy", "on_demand"), "window"
    yield spec.continuous, actions, "policy", "min_std"
