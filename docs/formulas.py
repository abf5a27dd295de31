"""A MkDocs hook that sets `$...$` and `$$...$$` as MathML, which browsers show with no script."""

import html
import logging
import re

from math_core import LatexError, LatexToMathML

log = logging.getLogger("mkdocs.hooks.formulas")

# How pymdownx.arithmatex marks a formula: in a span if it is inline, and otherwise in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# GitHub takes these for Markdown's escapes, and drops the backslash.
LOST_ON_GITHUB = re.compile(r"\\[^A-Za-z\s]")
CONVERTER = LatexToMathML(macros={"cr": r"\\"}, fancy_error=False)


def on_page_content(content, page, **_):
    def to_mathml(match):
        tag, latex = match[1], html.unescape(match[2]).strip()
        if escape := LOST_ON_GITHUB.search(latex):
            log.warning("%s: GitHub misreads %s in %s", page.file.src_uri, escape[0], latex)
        try:
            mathml = CONVERTER.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning("%s: cannot set %s: %s", page.file.src_uri, latex, error)
            return match[0]
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(to_mathml, content)
