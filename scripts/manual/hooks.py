"""MkDocs hooks. Formulas become MathML, so the site needs no script from elsewhere, and the notebooks are included."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]


def on_files(files, config):
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(content, **_):
    def formula(found):
        tag, source = found[1], html.unescape(found[2])
        # The converter leaves no space beside a function's name.
        source = re.sub(r"\\(log|ln|exp)\b", r"\\,\g<0>\\,", source)
        return f'<{tag} class="formula">{convert(source, display="block" if tag == "div" else "inline")}</{tag}>'

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', formula, content, flags=re.DOTALL)
