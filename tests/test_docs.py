"""The manual keeps up with the product. Its examples in Python are run as doctests."""

import re
import shlex
import textwrap
import tomllib
from pathlib import Path

import triangle_glm as tg
from triangle_glm.cli import main

DOCS = Path(__file__).parents[1] / "docs"
# In the order in which a reader meets them: the first writes the files that the others use.
CLOSING_GUIDES = ("closing", "large_claims", "reinsurance", "ulae", "change")


def guide(name):
    return (DOCS / "guides" / f"{name}.rst").read_text(encoding="utf-8")


def toml_blocks(page):
    blocks = re.findall(r"( *)\.\. code-block:: toml\n((?:\n|\1 {3}.*\n)+)", page)
    return [tomllib.loads(textwrap.dedent(block)) for _, block in blocks]


def is_part_of(part, whole):
    if isinstance(part, dict):
        return all(key in whole and is_part_of(value, whole[key]) for key, value in part.items())
    return part == whole


def test_the_api_page_has_every_public_name():
    page = (DOCS / "reference/api.rst").read_text(encoding="utf-8")
    paths = re.findall(r"\.\. auto\w+:: ([\w.]+)", page)
    assert set(tg.__all__) <= {name for path in paths for name in path.split(".")}


def test_the_commands_of_the_closing_guides_run_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in CLOSING_GUIDES:
        for command in re.findall(r"\$ triangle-glm (.*)", guide(name)):
            assert main(shlex.split(command)) == 0, command
    assert {"december.xlsx", "march.html", "march.json"} <= {x.name for x in tmp_path.iterdir()}


def test_the_closing_guides_quote_the_example_close(tmp_path):
    assert main(["review", "init", "--example", "-o", str(tmp_path / "q4.toml")]) == 0
    example = tomllib.loads((tmp_path / "example_close.toml").read_text(encoding="utf-8"))
    blocks = [block for name in CLOSING_GUIDES for block in toml_blocks(guide(name))]
    assert len(blocks) >= 5
    assert not [block for block in blocks if not is_part_of(block, example)]


def test_every_work_that_the_manual_cites_is_among_its_references():
    references = (DOCS / "reference/papers.rst").read_text(encoding="utf-8")
    pages = " ".join(page.read_text(encoding="utf-8") for page in DOCS.rglob("*.rst"))
    text = " ".join(pages.split())
    cited = re.findall(r"([A-Z]\w+)(?:'s)? \((\d{4}[ab]?)[),]", text)
    cited += re.findall(r"\((?:[^()]* )?([A-Z]\w+) (\d{4}[ab]?)[),;]", text)
    assert len(cited) > 30
    assert not {(name, year) for name, year in cited if f"{name} ({year})" not in references}
