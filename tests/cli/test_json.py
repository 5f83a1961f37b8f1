"""What the releases printed with --json is in data/json. Keys may be added, and none may go."""

import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "data" / "json"


def places(value, path=""):
    """Yield the path and the kind of every part. Null is of any kind, and caveats come and go."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield f"{path}.{key}", None
            if key not in ("warnings", "adjustments"):
                yield from places(part, f"{path}.{key}")
    elif isinstance(value, list):
        for part in value:
            yield from places(part, f"{path}[]")
    elif value is not None:
        yield path, "text" if isinstance(value, str) else "number"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_every_released_key_stays_with_its_kind(as_json, monkeypatch, path):
    monkeypatch.chdir(FOLDER)
    released = json.loads(path.read_text())
    now = as_json(*released["command"].split())
    assert now["format_version"] == 1
    assert set(places(released["output"])) - set(places(now)) == set()
