"""The manual keeps up with the product. Its examples are run as doctests."""

import re
from pathlib import Path

import triangle_glm as tg

ROOT = Path(__file__).parents[1]


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/reference/api.rst").read_text(encoding="utf-8")
    paths = re.findall(r"\.\. auto\w+:: ([\w.]+)", page)
    assert set(tg.__all__) <= {name for path in paths for name in path.split(".")}
