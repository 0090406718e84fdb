"""The Python examples of each page run, in order, in an empty folder."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxdyn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=page.relative_to(ROOT).with_suffix("").as_posix(),
            marks=() if page == PAGES[0] else pytest.mark.slow,
        )
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run(page, tmp_path):
    (tmp_path / "page.py").write_text(examples(page), encoding="utf-8")
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_guides_are_in_one_order_everywhere():
    navigation = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    guides = re.findall(r"[\w-]+\.md", navigation[navigation.index("- Dynamics:") : navigation.index("- Gallery:")])
    for page in (ROOT / "README.md", ROOT / "docs/index.md"):
        rows = (line for line in page.read_text(encoding="utf-8").splitlines() if line.startswith("|"))
        linked = [name for row in rows for name in re.findall(r"\((?:docs/)?([\w-]+\.md)\)", row)]
        assert [name for name in linked if name in guides] == guides, page.name


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: jaxdyn\.(\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE))
    models = {f"models.{file.stem}" for file in (ROOT / "jaxdyn/models").glob("[a-z]*.py")}
    assert listed == {*jaxdyn.__all__, "plot", *models} - {"__version__"}
