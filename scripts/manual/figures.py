"""Run the tutorial's code, and save the figure of each block under the name of the image that follows it."""

import re
from pathlib import Path

import matplotlib

matplotlib.use("agg")
docs, namespace = Path(__file__).parents[2] / "docs", {}
page = (docs / "tutorial.md").read_text(encoding="utf-8")
for code, image in re.findall(r"```python\n(.*?)```\s*(?:!\[[^]]*\]\(([^)]*)\))?", page, re.DOTALL):
    exec(code, namespace)
    if image:
        namespace["ax"].figure.savefig(docs / image, dpi=130, bbox_inches="tight")
