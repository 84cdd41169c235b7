import ast
import contextlib
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest
from oracles import some_long, some_slow
from released.stored import MODULES

import jensbf as jb
from jensbf._base.manual import See

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
plt.switch_backend("agg")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


COSTLY = [ROOT / "docs" / "how-to" / f"{name}.md" for name in ("sweep", "verify", "forecast")]
OTHERS = [page for page in PAGES if blocks(page) and page not in COSTLY]


@pytest.mark.parametrize(
    "page", some_slow(OTHERS, PAGES[0]) + some_long(COSTLY), ids=lambda page: f"{page.parent.name}/{page.name}"
)
def test_code_blocks_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    # The pages are written for JAX's default settings.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for block in blocks(page):
            with pytest.warns(jb.ReliabilityWarning) if "# warns\n" in block else contextlib.nullcontext():
                exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert namespace["jb"] is jb


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_is_in_the_reference_with_an_example():
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    examples = dict(re.findall(r"^::: jensbf\.(\S+)\n\n```python\n(.*?)```", text, re.DOTALL | re.MULTILINE))
    inner = {f"{module}.{name}" for module in MODULES for name in getattr(jb, module).__all__}
    repeated = {f"{module}.{name}" for module in ("filters", "localization") for name in jb.__all__}
    assert set(examples) == set(jb.__all__) - set(MODULES) | inner - repeated
    assert [name for name, code in examples.items() if f"jb.{name}" not in code] == []


def test_the_messages_and_the_troubleshooting_page_have_the_same_entries():
    headings = re.findall(r"^### (.*)", (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8"), re.M)
    assert sorted(each.lower().replace(" ", "-") for each in headings) == sorted(entry.anchor for entry in See)


def test_no_message_is_written_without_its_entry():
    def is_bare(node):
        name = getattr(getattr(node, "func", None), "id", "")
        if not (name == "warn" or name.endswith("Error")) or not node.args:
            return False
        # A fragment in lower case is caught, and quoted in another message.
        return bool(re.match(r"f?[\"'][A-Z`{]", ast.unparse(node.args[0])))

    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "jensbf").rglob("*.py")}
    assert [(path.name, node.lineno) for path, tree in trees.items() for node in ast.walk(tree) if is_bare(node)] == []


def test_errors_and_warnings_end_with_their_entries(key):
    model = jb.Model(jb.GaussianDynamics(lambda x: x, std=0.1), jb.GaussianObservation(lambda x: x, std=0.1))
    with pytest.raises(ValueError, match=r"troubleshooting.md#ensembles\)$"):
        jb.assimilate(jb.ETKF(), model, [0.0], [1.0], key=key)
    lost = jb.Status(cycle=-1, code=0, lost=7)
    assert lost.warnings[0].endswith("troubleshooting.md#lost)")


@pytest.mark.parametrize("source", ["", "jensbf", "git+https://example.org/jensbf.git"])
def test_a_notebook_installs_the_clone_and_never_asks_the_index_for_jensbf(source, tmp_path, monkeypatch):
    (tmp_path / "jensbf" / "jensbf").mkdir(parents=True)
    (tmp_path / "jensbf" / "jensbf" / "py.typed").touch()
    commands = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JENSBF_SOURCE", source)
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [])
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.append(command))
    notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"))
    for path in notebooks:
        cell = "".join(json.loads(path.read_text(encoding="utf-8"))["cells"][0]["source"])
        exec(cell.partition("import jax")[0], {})
    wanted = source if "://" in source else tmp_path.resolve() / "jensbf"
    assert [(command[0], command[-1]) for command in commands] == [(sys.executable, wanted)] * len(notebooks)
    assert not any("jensbf" in command for command in commands)
