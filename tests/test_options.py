"""An option is declared once, and everything else follows from that declaration."""

import dataclasses
from typing import get_args

import openpyxl
import pytest

import triangle_glm as tg
from tests.reporting.reviews import single, write_claims
from triangle_glm import _options
from triangle_glm.cli import flags
from triangle_glm.extending import option, with_options
from triangle_glm.models import registry
from triangle_glm.review.roll import roll
from triangle_glm.review.schema import FileTable
from triangle_glm.workbench import views
from triangle_glm.workbench.session import Session

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")


@with_options
class CappedMack(tg.Mack):
    """Mack's model with one more option. This field is the only edit."""

    ceiling: float | dict | None = option(
        None, kind="by_step", label="Ceiling on ratios", doc="The most that a ratio may be. More."
    )


@pytest.fixture
def review(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_added", lambda: {"capped": f"{__name__}:CappedMack"})
    write_claims(tmp_path / "year.csv")
    text = single("motor", "year.csv", cl='model = "capped"; ceiling = { 24 = 1.5 }')
    (tmp_path / "q4.toml").write_text(f"format_version = 1\n{text}")
    return tg.Review.load(tmp_path / "q4.toml")


def test_it_is_documented_and_kept_in_a_spec(review):
    assert "    The most that a ratio may be. More." in CappedMack.__doc__
    triangle = tg.datasets.load("uk_motor")
    spec = CappedMack(triangle, ceiling=1.5).spec()
    assert spec == {"model": "capped", "ceiling": 1.5}
    assert tg.from_spec(spec, triangle).ceiling == 1.5


def test_it_has_a_flag_with_help(review, capsys):
    words = ["reserve", "paid.csv", "--model", "capped"]
    assert flags.parse([*words, "--ceiling", "24=1.5"]).ceiling == {"24": 1.5}
    with pytest.raises(SystemExit):
        flags.parse([*words, "--help"])
    assert "The most that a ratio may be.\n" in capsys.readouterr().out


def test_a_review_file_knows_its_spelling(review):
    with pytest.raises(tg.DataError, match=r"cl\.cieling: .*Did you mean ceiling"):
        tg.Review(review.text.replace("ceiling", "cieling"), review.path)


def test_it_moves_with_the_ages_in_a_roll(review, tmp_path):
    write_claims(tmp_path / "march.csv", first=3, until=2025)
    rolled = roll(review, tmp_path / "march.csv", tmp_path / "q1.toml").review
    # The second step was 24-36, and is now 15-27.
    assert rolled.plan.segments["motor"].methods["cl"].spec["ceiling"] == {"15": 1.5}


def test_both_packs_and_the_workbench_list_it(review, tmp_path):
    result = review.run()
    result.report(tmp_path / "pack.html")
    result.report(tmp_path / "pack.xlsx")
    assert "Ceiling on ratios" in (tmp_path / "pack.html").read_text(encoding="utf-8")
    rows = openpyxl.load_workbook(tmp_path / "pack.xlsx")["Judgements"].values
    assert any("Ceiling on ratios" in row for row in rows)
    assert "ceiling" in str(views.page(Session(review.path), "motor", "factors", "cl")).lower()


@pytest.mark.parametrize("name", registry.OWN)
def test_every_model_declares_all_its_options(name):
    model = registry.load(name)
    _, *fields = dataclasses.fields(model)
    options = _options.options_of(model)
    assert {field.name for field in fields} == set(options)
    assert all(x.doc and x.label and x.kind in get_args(_options.Kind) for x in options.values())


def test_an_option_must_say_how_it_is_rolled():
    with pytest.raises(tg.DataError, match="kind='by_year' is not known"):
        option(1, kind="by_year", label="Load", doc="A load.")


def test_a_key_of_the_review_file_must_say_how_it_is_rolled():
    with pytest.raises(TypeError, match="Kept, Flagged or Moved"):

        class Expenses(FileTable):
            ratio: float = 0.05
