"""Print the oldest version that pyproject.toml allows of each requirement, for pip."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("plot", "excel", "bayes", "dask")  # the others hold tools, which users do not need

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra in EXTRAS:
    requirements += project["optional-dependencies"][extra]
for requirement in requirements:
    bounded = re.match(r"([^<>=]+)>=([\d.]+)", requirement)
    if bounded is None:
        raise SystemExit(f"{requirement} declares no minimum version.")
    print(f"{bounded[1]}=={bounded[2]}")
