"""Sphinx's settings for the manual and its API reference. `make docs` builds them."""

import inspect
import re

from pygments.lexers import TextLexer
from sphinx.util.logging import getLogger

from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import FIELDS, PUBLIC, SECTIONS, as_layer

LIMITS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
FORMS = {"auto": "`auto`", "own": "`module:Class`", "function": "`module:name`"}


def settings_table():
    defaults, section = as_layer(Config()), ""
    rows = ["| setting | default | meaning | values |", "|---|---|---|---|"]
    for key in PUBLIC:
        facts, default = FIELDS[key].metadata, defaults[key]
        if (own := key.rpartition(".")[0]) != section:
            rows.append(f"| **{own}** | | {SECTIONS[own].metadata['doc']} | |")
        section = own
        shown = "null" if default is None else str(default).lower()
        values = [f"`{choice}`" for choice in facts.get("choices", ())]
        values += [f"{words} {facts[limit]:,}" for limit, words in LIMITS.items() if limit in facts]
        values += [form for name, form in FORMS.items() if name in facts]
        rows.append(f"| `{key}` | `{shown}` | {facts['doc']} | {', '.join(values)} |")
    return "\n".join(rows)


def require_complete(app, kind, name, documented, options, lines):
    """Warn of a public name without a docstring, and of a parameter that its docstring leaves out."""
    text = "\n".join(lines)
    if not text.strip():
        getLogger(__name__).warning(f"{name} has no docstring")
    # Users construct only the classes that the package itself offers.
    if kind in ("function", "method") or (kind == "class" and name.count(".") == 1):
        for parameter in inspect.signature(documented).parameters.keys() - {"self", "cls"}:
            if not re.search(rf"(?m)`{parameter}`|^:param [^:]*\b{parameter}\b", text):
                getLogger(__name__).warning(f"the docstring of {name} leaves out `{parameter}`")


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-process-docstring", require_complete, priority=900)  # after Napoleon's


project = "deep-hpmd"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
smartquotes = False
add_module_names = False
autodoc_default_options = {"undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
myst_enable_extensions = ["substitution"]
myst_heading_anchors = 4
myst_substitutions = {"settings": settings_table()}
html_show_copyright = False
html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
