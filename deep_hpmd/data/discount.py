"""`gamma=auto`: the discount that suits episodes of a given length."""

LEAST, MOST = 0.95, 0.99  # with more, a policy that can fall learns to stand still, and values settle slowly
LONG_EPISODE = 500  # from which the discount is `MOST`


def discount(time_limit: int | None) -> float:
    """TD-MPC2's rule: rewards count for about a fifth of an episode."""
    return min(max(1 - 5 / (time_limit or LONG_EPISODE), LEAST), MOST)
