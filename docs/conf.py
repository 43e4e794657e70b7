"""The documentation site: `python tasks.py docs`."""

import html
import re

from docutils import nodes
from latex2mathml.converter import convert

from postmarg.version import __version__

project, release, copyright = "postmarg", __version__, "The postmarg developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme, html_title = "furo", f"postmarg {release}"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "literal", "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
html_math_renderer = "mathml"


def mathml(display):
    """Mathematics becomes MathML as the site is built, so that it needs no script from another host."""

    def visit(translator, node):
        # As a superscript, a prime would be too small to see.
        text = convert(node.astext().replace("''", r"\text{″}").replace("'", r"\text{′}"), display=display)
        # The converter passes the signs of an inequality through as they are.
        text = re.sub(r"<mo>([<>])</mo>", lambda sign: f"<mo>{html.escape(sign[1])}</mo>", text)
        translator.body.append(f'<div class="math-wrapper">{text}</div>' if display == "block" else text)
        raise nodes.SkipNode

    return visit, None


def front_page(app, name, source):
    """The README is the front page. Its links start from the root of the repository."""
    if name == "index":
        readme = (app.srcdir.parent / "README.md").read_text(encoding="utf-8")
        readme = re.sub(r"\]\((?!https?:|#|docs/)", "](../", readme).replace("](docs/", "](")
        source[0] = re.sub(r"\.\./((?:CHANGELOG|CONTRIBUTING|data/README)\.md)", r"path:../\1", readme) + source[0]


def setup(app):
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
    app.connect("source-read", front_page)
