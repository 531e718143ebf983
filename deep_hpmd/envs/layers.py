"""An environment as its wrappers and what they wrap."""

from copy import copy

from gymnasium import Env, Wrapper


def layers(env: Env) -> list[Env]:
    """The wrappers, outermost first, and then the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, Wrapper) else [env]


def without(env: Env, unwanted: type[Wrapper]) -> Env:
    """`env` less a kind of wrapper. Those around them are copies, so the caller's `env` stays as it is."""
    if not isinstance(env, Wrapper):
        return env
    inner = without(env.env, unwanted)
    if isinstance(env, unwanted):
        return inner
    if inner is not env.env:
        env = copy(env)
        vars(env).update(env=inner, _cached_spec=None)
    return env
