"""Sphinx's settings. `make docs` builds the site from docs/ and notebooks/, into site/."""

import base64
import contextlib
import io
import json
import re
import tempfile
from importlib.metadata import version as installed
from pathlib import Path

import numpy.typing
from docutils.nodes import SkipNode
from latex2mathml.converter import convert

# Or else the reference would spell out this long union for every argument.
numpy.typing.ArrayLike = type("ArrayLike", (), {"__module__": "numpy.typing"})

project, release, copyright = "sppsbl", installed("sppsbl"), "the sppsbl contributors"
extensions = ["myst_nb", "sphinx_copybutton"]
extensions += ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

# The sources are rooted at the repository, so that the same links work there and on the site.
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "site"]
templates_path = [str(Path(__file__).with_name("_templates"))]
# Some file systems cannot tell this page from that of `fit`.
autosummary_filename_map = {"sppsbl.Fit": "sppsbl.Fit-class"}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs

smartquotes = False  # or values such as "auto" could not be copied from the reference
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
napoleon_use_ivar = True
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

html_theme, html_title = "furo", "sppsbl"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_extra_path = ["_static/index.html"]  # which leads on to docs/index.html
html_copy_source = False
html_math_renderer = "mathml"  # which browsers draw themselves, so no script is fetched

EXAMPLE, SAVED = re.compile(r"```python\n(.*?)```", re.DOTALL), re.compile(r'savefig\("(.*?)"')


def is_left_out(app, kind, name, value, skip, options):
    """Members that are for the package's own use stay out of the reference."""
    is_internal = name in ("spread", "description", "summary_columns") or name.startswith("effects")
    return skip or is_internal or "for this package's" in (value.__doc__ or "")


def image(png, alt, style):
    return f'<img class="{style}" alt="{alt}" src="data:image/png;base64,{png}">'


def add_thumbnails(app, page, source):
    """The gallery shows each notebook's first plot under its link."""

    def with_picture(link):
        cells = json.loads(Path(app.srcdir, link[1]).read_text(encoding="utf-8"))["cells"]
        outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        picture = next("".join(data["image/png"]) for data in outputs if "image/png" in data)
        return link[0] + image(picture.strip(), "Its first plot", "thumbnail")

    if page == "docs/gallery":
        source[0] = re.sub(r"\(\.\./(notebooks/\S+\.ipynb)\)", with_picture, source[0])


def add_pictures(app, page, source):
    """If a page's examples save pictures, run them, and show each picture under its code."""
    names = {"__name__": page}

    def with_pictures(example):
        exec(example[1], names)
        files = (base64.b64encode(Path(n).read_bytes()).decode() for n in SAVED.findall(example[1]))
        alt = "The picture that the code above saves"
        return "\n\n".join([example[0], *(image(png, alt, "example") for png in files)])

    if page.startswith("docs/") and SAVED.search(source[0]):
        quietly = contextlib.redirect_stdout(io.StringIO())
        no_bars = contextlib.redirect_stderr(io.StringIO())
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), quietly, no_bars:
            source[0] = EXAMPLE.sub(with_pictures, source[0])


# Chromium ignores mathvariant="script", and puts space only around an operator, <mo>.
MATHML_CORRECTIONS = {
    '<mi mathvariant="script">N</mi>': "<mi>&#x1D4A9;</mi>",
    "<mi>&#x0007E;</mi>": "<mo>&#x223C;</mo>",
    "<mi>log</mi>": '<mo lspace="0.1em" rspace="0.17em">log</mo>',
}


def as_mathml(display):
    def visit(writer, node):
        found = convert(node.astext(), display=display)
        for converted, corrected in MATHML_CORRECTIONS.items():
            found = found.replace(converted, corrected)
        writer.body.append(f'<div class="math">{found}</div>' if display == "block" else found)
        raise SkipNode

    return visit, None


def setup(app):
    app.connect("source-read", add_thumbnails)
    app.connect("source-read", add_pictures)
    app.connect("autodoc-skip-member", is_left_out)
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
