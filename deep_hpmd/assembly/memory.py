"""Refusing what cannot fit in memory, with settings under which it does."""

from collections.abc import Callable

from deep_hpmd.config.values import FIELDS
from deep_hpmd.errors import MAX_TABLE_ENTRIES, check_size


def check_fits(
    what: str,
    size: Callable[..., int],
    factors: dict[str, int],
    otherwise: str = "Wrap the environment to give fewer states, observed numbers or actions.",
    least: int = 2,
) -> None:
    """`size` takes the values of `factors`. Those that are named by a setting are halved until it fits.

    A name may have other settings before it, which go with a change. None is brought below `least`.
    """
    lowered = dict(factors)
    while size(*lowered.values()) > MAX_TABLE_ENTRIES:
        free = [key for key, value in lowered.items() if key.split()[-1] in FIELDS and value > least]
        if not free:
            check_size(what, size(*factors.values()), otherwise)
        largest = max(free, key=lowered.__getitem__)
        lowered[largest] = max(lowered[largest] // 2, least)
    changes = " ".join(f"{key}={value}" for key, value in lowered.items() if value != factors[key])
    check_size(what, size(*factors.values()), f"It fits with {changes}.")
