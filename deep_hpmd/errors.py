"""The error that users can act on, and the limits past which it is raised."""

MAX_TABLE_ENTRIES = 200_000_000  # numbers in one table, feature matrix or level of a search tree
MAX_JOINT_ACTIONS = 4096
MAX_FEATURES = 5000  # of a linear critic, whose fit is cubic in them
MAX_CONFIG_DEPTH = 20


class UserError(ValueError):
    """Bad input. The message is one or two lines: the cause, then the remedy."""


def one_line(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def check_size(what: str, entries: int, remedy: str) -> None:
    """Refuse an array of `entries` numbers before its memory is taken."""
    if entries > MAX_TABLE_ENTRIES:
        raise UserError(
            f"{what} would hold {entries:,} numbers, above the limit of {MAX_TABLE_ENTRIES:,}. {remedy}"
        )
