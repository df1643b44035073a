"""A Markdown extension: the LaTeX that arithmatex finds becomes MathML, which browsers draw."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.postprocessors import Postprocessor

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def _mathml(found):
    latex = html.unescape(found[2])
    mathml = convert(latex, display="block" if found[1] == "div" else "inline")
    if unknown := re.search(r">(\\[A-Za-z]+)<", mathml):
        raise ValueError(f"The equation {latex} has the unknown command {unknown[1]}.")
    return mathml


class _Equations(Postprocessor):
    def run(self, text):
        return _EQUATION.sub(_mathml, text)


class _Extension(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(_Equations(md), "mathml", 0)


makeExtension = _Extension
