"""The code in the manual runs. The blocks of a page share their variables."""

import re
from pathlib import Path
from types import ModuleType

import pytest

import torchnls

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_the_code_runs_and_converges(page):
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(block, scope)
        if "sol" in scope:
            assert scope["sol"].success.all()


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = ROOT if name == "README.md" else ROOT / "docs"
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (folder / target).exists(), (name, target)


def test_the_api_page_lists_every_public_name():
    for name in torchnls.__all__:
        value = getattr(torchnls, name)
        for full in [f"{name}.{inner}" for inner in value.__all__] if isinstance(value, ModuleType) else [name]:
            assert re.search(rf"`{full}[`(]", PAGES["api.md"]), full
