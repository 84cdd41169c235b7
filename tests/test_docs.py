import re
from pathlib import Path

import jax
import matplotlib
import pytest
from oracles import some_long, some_slow

import jensbf as jb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
matplotlib.use("agg")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


COSTLY = [ROOT / "docs" / f"{name}.md" for name in ("fitting", "sweeps", "verification", "smoothing")]
OTHERS = [page for page in PAGES if blocks(page) and page not in COSTLY]


@pytest.mark.parametrize("page", some_slow(OTHERS, PAGES[0]) + some_long(COSTLY), ids=lambda page: page.name)
def test_code_blocks_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    # The pages are written for JAX's default settings.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), namespace)
    assert namespace["jb"] is jb


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = [
        jb,
        jb.benchmarks,
        jb.bridge,
        jb.datasets,
        jb.filters,
        jb.kalman,
        jb.localization,
        jb.metrics,
        jb.models,
        jb.plot,
        jb.weights,
    ]
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
