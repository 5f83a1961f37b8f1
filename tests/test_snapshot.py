"""One review's packs and workbench views keep their figures and formulas.

Words are left out, so that they may be improved. Like the pinned figures, the snapshot shows a change
and not an error. To rewrite it, run ``python -m tests.test_snapshot`` and read the difference.
"""

import json
import re
import tempfile
from pathlib import Path

import openpyxl
import pytest

import triangle_glm as tg
from tests.reporting.reviews import usual, write_claims
from triangle_glm.errors import silenced
from triangle_glm.workbench import views
from triangle_glm.workbench.session import Session

FILE = Path(__file__).parent / "data" / "pinned" / "review.json"
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*%?")
UNCERTAINTY = '[segments.motor.uncertainty]\nmethod = "paid_cl"\n'


def numbers_in(value):
    """Return the numbers in a JSON value, whether they are held as numbers or as text."""
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return [number for part in parts for number in numbers_in(part)]
    if isinstance(value, float):
        return [f"{value:.7g}"]
    return [value] if isinstance(value, str) and NUMBER.fullmatch(value) else []


def snapshot(folder):
    write_claims(folder / "year.csv")
    path = folder / "q4.toml"
    path.write_text(f"format_version = 1\ndiscount = 0.03\n{usual()}{UNCERTAINTY}")
    found = {}
    with silenced():
        result = tg.Review.load(path).run()
        for suffix in ("xlsx", "html"):
            result.report(folder / f"pack.{suffix}")
        session = Session(path)
        found["workbench: overview"] = numbers_in(
            [views.page(session, None, "", None), views.slow_view(result, "overview", "", "")]
        )
        for view in ("factors", "ultimates"):
            found[f"workbench: {view}"] = numbers_in(views.page(session, "motor", view, None))
    for sheet in openpyxl.load_workbook(folder / "pack.xlsx"):
        cells = [cell for row in sheet.iter_rows() for cell in row if cell.value is not None]
        found[f"formulas: {sheet.title}"] = [x.value for x in cells if x.data_type == "f"]
        found[f"values: {sheet.title}"] = [f"{x.value:.7g}" for x in cells if x.data_type == "n"]
    page = (folder / "pack.html").read_text(encoding="utf-8")
    found["page"] = numbers_in([x.strip() for x in re.findall(r"<td[^>]*>([^<]*)<", page)])
    return found


def test_the_packs_and_the_workbench_show_the_figures_of_the_snapshot(tmp_path):
    pytest.importorskip("flask", reason="the workbench extra is not installed")
    assert snapshot(tmp_path) == json.loads(FILE.read_text())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        lines = (f' "{x}": {json.dumps(y)}' for x, y in snapshot(Path(temporary)).items())
        FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
