"""The reference figures and their segments."""

import json
from pathlib import Path

import numpy as np
import pytest

import triangle_glm as tg

FILE = json.loads((Path(__file__).parents[2] / "data/methods/paired.json").read_text())


def cases(*methods):
    chosen = [case for case in FILE["cases"] if case["method"] in methods]
    return pytest.mark.parametrize("case", chosen, ids=[case["id"] for case in chosen])


def triangles(case):
    rows = {name: FILE["triangles"][key] for name, key in case["inputs"].items()}
    return {name: tg.Triangle(x, cumulative=True) for name, x in rows.items()}


def segment(case):
    if isinstance(case, str):
        case = next(one for one in FILE["cases"] if one["id"] == case)
    return tg.Segment(**triangles(case))


def assert_matches(case, found):
    """Compare every figure of a case; a triangle is compared by its known cells."""
    for name, wanted in case["values"].items():
        got = np.asarray(found[name], dtype=float)
        if got.ndim == 2:
            got, wanted = got[~np.isnan(got)], np.concatenate(wanted)
        rtol = case.get("rtol", 0)
        atol = case.get("atol", 1e-3 * rtol * np.abs(wanted).max())
        np.testing.assert_allclose(got, wanted, rtol=rtol, atol=atol, err_msg=name)
