import doctest
import re

import pytest
from manual import ROOT, run_page

import mixedsurv

# The page of the megenreg models has its own tests.
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("doc/*.md"))]
    if "```python" in p.read_text() and p.stem != "megenreg"
]


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_code_runs_and_its_models_converge(path):
    names = run_page(path)
    assert len(names) > 1 and all(getattr(value, "converged_", True) for value in names.values())


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(doc/(\w+)\.md", (ROOT / "README.md").read_text()))
    assert listed == {path.stem for path in ROOT.glob("doc/*.md")} - {"index"}


MODULES = [
    mixedsurv,
    *(
        getattr(mixedsurv, name)
        for name in (
            "datasets",
            "families",
            "metrics",
            "model_selection",
            "plotting",
            "preprocessing",
        )
    ),
]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]


def test_everything_public_is_documented_and_its_examples_hold():
    runner = doctest.DocTestRunner()
    for item in PUBLIC:
        assert "Parameters" in item.__doc__ or "Returns" in item.__doc__
        names = {own.__name__: own for own in PUBLIC}
        runner.run(doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, 0))
    assert runner.failures == 0 and runner.tries > 30
