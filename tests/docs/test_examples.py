import runpy
import warnings
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_prints_and_plots(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [path.name, "20"])  # the draws of the Bayesian example
    if path.stem == "additive_pbc":
        warnings.filterwarnings("ignore", ".*did not converge: (R-hat|the effective)")
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out and (tmp_path / f"{path.stem}.png").stat().st_size > 10_000
