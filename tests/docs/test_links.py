"""Links between pages, and from the sources to pages, lead somewhere."""

import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).resolve().parents[2]
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [*MANUAL, ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "configs/README.md"]
SOURCES = ".ci", "configs", "examples", "mpathd", "schemas", "systemd", "testbed", "tests"


def prose(page):
    return re.sub(r"^ *```.*?^ *```$", "", page.read_text("utf-8"), flags=re.M | re.S)


def targets(text):
    """Those of inline links, images and link definitions."""
    text = re.sub(r"`[^`]*`", "", text)
    return re.findall(r"\]\(([^)\s]+)", text) + re.findall(r"^\[[^]]+\]: +(\S+)", text, re.M)


def anchors(page):
    """As GitHub makes them: a repeated heading gets -1, -2 and so on."""
    slugs = Counter(
        re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        for heading in re.findall(r"^#+ +(.*\S)", prose(page), re.M)
    )
    return {f"{slug}-{n}" if n else slug for slug, count in slugs.items() for n in range(count)}


def resolves(page, target):
    url = urlsplit(target)
    if url.scheme or url.netloc:
        return True
    path = page.parent / unquote(url.path) if url.path else page
    if url.fragment:
        return path.is_file() and unquote(url.fragment) in anchors(path)
    return path.exists()


def broken(page):
    return [target for target in targets(prose(page)) if not resolves(page, target)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_resolves(page):
    assert broken(page) == []


def test_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "a.md"
    page.write_text(
        "# `[[A]]`, b\n# Twice\n# Twice\n```sh\n# comment [x](in-code.md)\n```\n"
        "[`1`](#a-b) [2](a.md#twice-1) [3](#comment) ![4](gone.svg) [5](a.md#twice-2)\n"
    )
    assert broken(page) == ["#comment", "gone.svg", "a.md#twice-2"]


def test_every_page_that_a_source_file_names_exists():
    files = [ROOT / "Makefile", ROOT / "pyproject.toml", ROOT / "setup.py"]
    files += [path for folder in SOURCES for path in (ROOT / folder).rglob("*")]
    named = [
        (path, name.decode())
        for path in files
        if path.is_file() and path.suffix not in (".pyc", ".so", ".whl")
        for name in re.findall(rb"(?<![\w-])docs/[\w/-]+\.md(?:#[\w-]+)?", path.read_bytes())
    ]
    assert named
    assert [(path, name) for path, name in named if not resolves(ROOT / "README.md", name)] == []


def test_the_readme_lists_every_page():
    section = prose(ROOT / "README.md").split("\n## Documentation\n")[1].split("\n## ")[0]
    rows = "\n".join(line for line in section.splitlines() if line.startswith("|"))
    assert sorted(ROOT / target for target in targets(rows)) == MANUAL
