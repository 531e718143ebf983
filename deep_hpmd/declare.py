"""How a part declares its settings: as a frozen dataclass, in the `settings.py` of its own folder.

Those files import no torch, so that the command line can list and check settings at once. A field that is not
made by `setting` is a constant: it is saved with the run like the others, and the manual leaves it out.
"""

from dataclasses import field
from typing import Any

OBJECT = "object"  # the name of a part that was given as a Python object
AUTO = 0  # how `auto` is held. No setting that takes it allows a 0.


def setting(default: Any, doc: str, **allowed: Any) -> Any:
    """A public field. `allowed` may hold `choices`, and the limits `ge`, `le`, `gt` and `lt`.

    With `own`, a user's `module:Class` is a choice too. With `auto`, the task may decide the value.
    A `function` is written `module:name`, and a list that may be `single` takes one item alone.
    """
    value = {"default_factory": default} if isinstance(default, type) else {"default": default}
    return field(**value, metadata={"doc": doc, **allowed})  # type: ignore[call-overload]


def own_arguments() -> Any:
    return setting(dict, "Arguments for a `module:Class` of your own.")
