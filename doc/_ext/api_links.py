"""Link each public name that a page writes as code, such as `Surv`, to its page of the API."""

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


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", _link_names)
    return {"parallel_read_safe": True}
