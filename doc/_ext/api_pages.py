"""Give each public name a page, and link to it wherever the manual writes the name as code."""

from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import mixedsurv

_MODULES = [mixedsurv, *(getattr(mixedsurv, name) for name in mixedsurv._MODULES)]
_TARGETS = {name: f"{module.__name__}.{name}" for module in _MODULES for name in module.__all__}
_TARGETS |= {module.__name__: module.__name__ for module in _MODULES[1:]}
_NO_LINK_INSIDE = (nodes.title, nodes.reference, addnodes.pending_xref)


def _target(code: str) -> str | None:
    """Find `name`, `name(...)`, `module.name` and `mixedsurv.module`."""
    dotted = code.partition("(")[0]
    if dotted in _TARGETS:
        return _TARGETS[dotted]
    target = _TARGETS.get(dotted.rpartition(".")[2], "")
    return target if f".{target}".endswith(f".{dotted}") and target else None


def _link_names(app: Sphinx, doctree: nodes.document) -> None:
    for code in list(doctree.findall(nodes.literal)):
        target = _target(code.astext())
        if target and not isinstance(code.parent, _NO_LINK_INSIDE):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link.append(code)


def _is_scikit_learns(app: Sphinx, kind: str, name: str, member: Any, *_: Any) -> bool | None:
    """Leave out the methods that scikit-learn's manual describes."""
    return str(getattr(member, "__module__", "")).startswith("sklearn") or None


def setup(app: Sphinx) -> dict[str, bool]:
    names = {module.__name__: module.__all__ for module in _MODULES}
    app.config.autosummary_context = {"public_names": names}
    app.connect("autodoc-skip-member", _is_scikit_learns)
    app.connect("doctree-read", _link_names)
    return {"parallel_read_safe": True}
