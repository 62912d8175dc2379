"""What `help()` and `inspect` show of the public classes."""

import inspect
import pydoc
import re

import pytest
from sklearn.base import BaseEstimator

import mixedsurv
from mixedsurv import datasets, families, metrics, model_selection, plotting, preprocessing

MODULES = [mixedsurv, datasets, families, metrics, model_selection, plotting, preprocessing]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
CLASSES = [item for item in PUBLIC if isinstance(item, type)]
ESTIMATORS = [cls for cls in CLASSES if issubclass(cls, BaseEstimator)]


@pytest.mark.parametrize("cls", CLASSES)
def test_a_public_class_shows_its_source(cls):
    assert re.search(rf"^class {cls.__name__}\b", inspect.getsource(cls), re.MULTILINE)


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_help_documents_each_argument_once(cls):
    page = pydoc.render_doc(cls, renderer=pydoc.plaintext)
    assert ":shared:" not in page
    section = re.search(r"Parameters\n-+\n(.*?)(\n+[\w ]+\n---|\Z)", inspect.getdoc(cls), re.DOTALL)
    entries = re.findall(r"^\w.*", section[1], re.MULTILINE)
    documented = [name for entry in entries for name in entry.split(" : ")[0].split(", ")]
    assert sorted(documented) == sorted(inspect.signature(cls).parameters)
    assert all(entry in page for entry in entries)


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_a_blank_line_precedes_each_section(cls):
    """Without it, numpydoc reads the section as part of the one before."""
    methods = [item for _, item in inspect.getmembers(cls, inspect.isfunction)]
    ours = [item for item in methods if item.__module__.startswith("mixedsurv")]
    texts = {item.__name__: inspect.getdoc(item) or "" for item in [cls, *ours]}
    assert [name for name, text in texts.items() if re.search(r".\n\w[\w ]*\n---", text)] == []
