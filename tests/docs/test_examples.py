import runpy
import warnings
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))
# These fit several large models. Fewer patients take them through the same lines.
N_PATIENTS = {"additive_pbc": 100, "dynamic_pbc": 120}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_example_prints_and_plots(path, pbc, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [path.name, "20"])  # the draws of the Bayesian example
    if path.stem in N_PATIENTS:
        fewer = pbc[pbc.id <= N_PATIENTS[path.stem]]
        monkeypatch.setattr("mixedsurv.datasets.load_pbc", fewer.copy)
    if path.stem == "additive_pbc":
        warnings.filterwarnings("ignore", ".*did not converge: (R-hat|the effective)")
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out and (tmp_path / f"{path.stem}.png").stat().st_size > 10_000
