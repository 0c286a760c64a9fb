"""The manual's Python runs as written, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import pybilevel as pb

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Fenced blocks as (language, file name, text). A file's block follows a line `NAME`:"""
    pattern = r"(?:^`([\w./]+)`:\n\n)?^```(\w*)\n(.*?)^```$"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, name, text) for name, language, text in found]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(block[0] == "python" for block in blocks(page))],
    ids=lambda page: page.name,
)
def test_the_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for language, name, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text, encoding="utf-8")
    assert names.keys() > {"__name__", "__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([\w./-]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_model_page_names_functions_that_exist():
    text = (ROOT / "docs/model.md").read_text(encoding="utf-8")
    named = re.findall(r"`([\w/]+\.py)` `(\w+)`", text)
    assert len(named) > 15
    for file, function in named:
        assert f"def {function}(" in (ROOT / "pybilevel" / file).read_text(encoding="utf-8")


def test_the_reference_names_all_that_is_public_and_all_that_a_bid_returns():
    named = set(re.findall(r"`(\w+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    bid = pb.solve_bidding(pb.example("pjm", scenarios=1), "vpp")
    assert {*pb.__all__, *bid.data_vars, *bid.attrs} - named == {"__version__"}
