"""Running the code in the README and the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run_page(path):
    """Run a page's Python blocks in turn, and return the names that they define."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / path).read_text(), re.DOTALL):
        exec(compile(block, str(path), "exec"), names)
    return names
