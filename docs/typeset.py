"""A Markdown extension that typesets the equations that GitHub does, as MathML.

That needs no script, font or network to be read. Write $`x^2`$ within a line, or a fenced block of
the language `math`. Bare dollars are not used, since GitHub reads Markdown inside them.
"""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

FORMS = {
    "inline": re.compile(r"\$<code>(.*?)</code>\$", re.DOTALL),
    "block": re.compile(r'<pre[^>]* class="math"[^>]*><code>(.*?)</code></pre>', re.DOTALL),
}


def mathml(escaped: str, display: str) -> str:
    latex = html.unescape(escaped)
    # The converter knows `aligned` under another name, and would number the rows of `align`.
    found = convert(latex.replace("{aligned}", "{align*}"), display=display)
    if unknown := re.search(r"\\[A-Za-z]+", found):  # it copies what it does not know
        raise ValueError(f"{unknown[0]} cannot be typeset, in: {latex}")
    return found if display == "inline" else f'<div class="equation">{found}</div>'


class Equations(Postprocessor):
    def run(self, text: str) -> str:
        for display, form in FORMS.items():
            text = form.sub(lambda match, display=display: mathml(match[1], display), text)
        return text


class Typeset(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(Equations(md), "typeset", 0)  # last, once fences are back


def makeExtension(**options: Any) -> Typeset:
    return Typeset(**options)
