"""The README and the docstrings. The pages of doc/ are run when the manual is built."""

import doctest
import re

import matplotlib.pyplot as plt
import pytest
from manual import ROOT, run_page

import mixedsurv

MODULES = [mixedsurv, *(getattr(mixedsurv, name) for name in mixedsurv._MODULES)]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}


@pytest.mark.slow
def test_the_code_of_the_readme_runs():
    assert run_page("README.md")["model"].converged_


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(doc/(\w+)\.md", (ROOT / "README.md").read_text()))
    assert listed == {path.stem for path in ROOT.glob("doc/*.md")} - {"index"}


def test_the_api_reference_lists_every_module():
    listed = re.findall(r"^ +(mixedsurv\S*)$", (ROOT / "doc/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(module.__name__ for module in MODULES)


@pytest.mark.parametrize("name", PUBLIC)
def test_everything_public_is_documented(name):
    text = PUBLIC[name].__doc__
    assert "Parameters" in text or "Returns" in text
    assert ">>>" in text


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_the_example_of_a_docstring_holds(name):
    """It may use its own name, whose import heads its page, and imports all others."""
    item = PUBLIC[name]
    example = doctest.DocTestParser().get_doctest(item.__doc__, {name: item}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted and not result.failed
