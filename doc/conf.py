"""Sphinx settings: sphinx-build -W -j 2 doc build/html"""

import sys
from pathlib import Path

import mixedsurv

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "mixedsurv"
release = mixedsurv.__version__
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "api_pages",
    "mathml",
]
exclude_patterns = ["_build", "_templates", "jupyter_execute"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # quoted words in docstrings are values to type

# Every page is run. An exception fails the build, and so does a warning, which goes to stderr.
nb_custom_formats = {".md": "pages.read_page"}
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 300
nb_execution_show_tb = True
nb_merge_streams = True
nb_output_stderr = "error"

autodoc_typehints = "none"
default_role = "literal"
numpydoc_show_class_members = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mixedsurv {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".gp, .go"  # an example's prompts and output
