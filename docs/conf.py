"""Sphinx's settings. `make docs` builds the site from docs/ and notebooks/, into site/."""

import json
import re
from pathlib import Path

import sppsbl

project, release, copyright = "sppsbl", sppsbl.__version__, "the sppsbl contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

# The sources are rooted at the repository, so that the same links work there and on the site.
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs

smartquotes = False  # or values such as "auto" could not be copied from the reference
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

html_theme, html_title = "furo", "sppsbl"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_extra_path = ["_static/index.html"]  # which leads on to docs/index.html
html_copy_source = False


def is_left_out(app, kind, name, value, skip, options):
    """Members that are for the package's own use stay out of the reference."""
    return skip or "for this package's" in (value.__doc__ or "") or name == "effects"


def add_pictures(app, page, source):
    """On the site, the gallery shows each notebook's first plot under its link."""

    def with_picture(link):
        cells = json.loads(Path(app.srcdir, link[1]).read_text(encoding="utf-8"))["cells"]
        outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        picture = next("".join(data["image/png"]) for data in outputs if "image/png" in data)
        address = f"data:image/png;base64,{picture.strip()}"
        return f'{link[0]}<img class="thumbnail" alt="Its first plot" src="{address}">'

    if page == "docs/gallery":
        source[0] = re.sub(r"\(\.\./(notebooks/\S+\.ipynb)\)", with_picture, source[0])


def setup(app):
    app.connect("source-read", add_pictures)
    app.connect("autodoc-skip-member", is_left_out)
