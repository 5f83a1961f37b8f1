import json
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import triangle_glm as tg
from triangle_glm.errors import collect_caveats, silenced
from triangle_glm.review import syntax as keys
from triangle_glm.review.syntax import comment, toml

KEPT = Path(__file__).parents[1] / "data" / "reviews"


def with_home(motor):
    return motor + motor[motor.index("[segments") :].replace("motor", "home").replace(
        "Motor", "Home"
    )


def test_the_figures_are_those_of_the_models_called_by_hand(run, motor, folder):
    result = run(motor)
    names = {"paid": "Paid", "incurred": "Incurred", "exposure": "Premium"}
    seg = tg.read_segment(folder / "q4.csv", cumulative=True, where={"Line": "Motor"}, **names)
    with silenced():
        paid = seg.paid.exclude(links=[(2020, 12)])
        ladder = tg.Mack(paid, last=5, factors={12: 1.9}, tail=1.02).fit()
        blend = tg.BornhuetterFerguson(seg, pattern=ladder, prior=0.75).fit()
        first, second = (fit.reserve().by_origin()["reserve"] for fit in (ladder, blend))
        spec = result.segments["motor"].booking.methods["paid_bf"].spec
        assert tg.from_spec(spec, seg).fit().reserve().total == pytest.approx(second.sum())
    total = result.total
    assert total.reserve == pytest.approx(
        first.iloc[:-2].sum() + (first + second).iloc[-2:].sum() / 2
    )
    assert total.case == seg.case.latest.sum()
    assert total.paid + total.case + total.ibnr == pytest.approx(total.ultimate)
    assert total.discounted == pytest.approx(result.booked.discount(0.03).total)


def test_beside_a_model_the_uncertaintys_method_is_an_option_of_that_model(run, motor):
    own = motor.replace('uncertainty]\nmodel = "mack"', 'uncertainty]\nmodel = "empirical_bayes"')
    result = run(own + 'method = "modal"\nnonpositive = "drop"\nexchangeable = ["row"]\n')
    assert result.segments["motor"].booking.uncertainty.fit.model.options["method"] == "modal"


def test_a_fit_is_not_reused_once_its_tail_names_a_new_method(run, ladder):
    rows = [[100, 200, 220], [100, 160], [100]]
    text = ladder("a.csv", rows, 'tail = "bondy"\n[[segments.a.select]]\nweights = { cl = 1 }')
    later = text + '[segments.a.methods.bondy]\nmodel = "mack"\ntail = 1.5\n'
    assert run(later, reuse=run(text)).total == run(later).total != run(text).total


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("discount =", "discont =", "discont: .* Did you mean discount"),
        ("discount = 0.03", "discount = 3", "discount: .*3% is 0.03"),
        ("format_version = 1", "format_version = 3\nnovelty = 1", "format 3, which is newer"),
        ("last = 5", "lats = 5", r"methods\.paid_cl\.lats: .* Did you mean last"),
        ("incurred =", "incured =", r"data\.incured: .* Did you mean incurred"),
        ('"bornhuetter_ferguson"', '"bornhuetter"', r"paid_bf\.model: .*mean bornhuetter_f"),
        ('"bornhuetter_ferguson"', '"os:system"', "no model 'os:system'"),
        ('pattern = "paid_cl"', 'pattern = "paidcl"', r"pattern: .* Did you mean paid_cl"),
        ('pattern = "paid_cl"', 'pattern = "paid_bf"', "cycle: paid_bf -> paid_bf"),
        ("tail = 1.02", 'tail = "paid_bf"', "cycle: paid_.. -> paid_.. -> paid_.."),
        ("paid_bf = 0.5", "paid_fb = 0.5", r"select\[2\]\.weights\.paid_fb: .*mean paid_bf"),
        ("paid_bf = 0.5", "paid_bf = 0.4", r"select\[2\]\.weights: .* add up to 0.9"),
        ("paid_bf = 0.5", "paid_bf = nan", "must be a number"),
        ('paid = "Paid"', "paid = true", r"data\.paid: This must be text in quotes"),
        ("cumulative = true", "cumulative = true\nvalued_at = 3", "valued_at: This must be a date"),
        ("cumulative = true", 'cumulative = "no"', "cumulative: This must be true or false"),
        ("latest = 2", 'latest = "two"', "latest: This must be a whole number"),
        ("[[2020, 12]]", "[2020, 12]", "exclude: This must list origins with ages"),
        ('title = "Motor"', "title = Motor", "not valid TOML: .*line 2"),
        pytest.param("last = 5", "last = " + "[" * 5000 + "]" * 5000, "nested more", id="deep"),
        pytest.param("last = 5", "a." * 200_000 + "a = 1", "nested more", id="dotted"),
        pytest.param("# kept", "#" * 5_000_000, "may hold 5 MB", id="large"),
    ],
)
def test_a_mistake_in_the_file_is_refused_with_its_key(motor, old, new, words):
    with pytest.raises(tg.DataError, match=words):
        tg.Review(motor.replace(old, new), "review.toml")


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ('"q4.csv"', '"lost.csv"', "data"),
        ('"q4.csv"', '"."', "data"),
        ("[[2020, 12]]", "[[1999, 12]]", "methods.paid_cl.exclude"),
        ("last = 5", "last = -5", "methods.paid_cl.last"),
        ("latest = 2", "origins = [2031]", "select[2].origins"),
        ("weights = { paid_cl = 1 }", "ultimate = 5", "select[1].ultimate"),
        ("weights = { paid_cl = 1 }", "latest = 3\nweights = { paid_cl = 1 }", "select"),
    ],
)
def test_a_bad_segment_fails_the_total_and_spares_the_others(run, motor, folder, old, new, key):
    result = run(with_home(motor).replace(old, new, 1))
    assert [keys.dotted(error.key) for error in result.errors] == [f"segments.motor.{key}"]
    assert result.total is None
    assert result.to_dict()["total"]["reserve"] is None
    assert result.segments["home"].total.reserve > 0
    assert run.caught[0].topic == "failed"
    assert "FAILED segments.motor" in repr(result)
    with pytest.raises(tg.DataError, match="not saved"):
        result.save(folder / "record.json")


def test_a_formula_is_never_run_as_python(run, ladder, folder):
    formula = toml(f"row + I(open({str(folder / 'made')!r}, 'w').write('x'))")
    text = ladder("a.csv", [[1, 2, 3], [1, 2], [1]], f"formula = {formula}").replace("mack", "glm")
    assert run(text).errors[0].key[-1] == "formula"
    assert not (folder / "made").exists()


def test_an_unfinished_year_is_reserved_as_earned_unless_the_file_says_not(run, motor):
    text = (
        motor.replace("q4.csv", "q1.csv")
        .replace("12", "3")
        .replace("latest = 2", "origins = [2016]")
    )
    earned, whole = (run(x + text).segments["motor"].by_origin() for x in ("", "earned = false\n"))
    np.testing.assert_allclose(earned["ultimate"], whole["ultimate"] * ([1] * 10 + [0.25]))


def test_an_edit_runs_only_its_segment_again_and_gives_the_same_figures(run, motor, folder, books):
    before = run(text := with_home(motor))
    edited = text.replace("prior = 0.75", "prior = 0.8", 1)
    after = run(edited, reuse=before)
    assert after.segments["home"].booking is before.segments["home"].booking
    assert after.segments["motor"].data is before.segments["motor"].data
    assert after.total == run(edited).total != before.total
    (folder / "q4.csv").write_text(books["next"])
    assert run(edited, reuse=after).total == run(edited).total != after.total


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_gives_the_same_figures_and_draws(run, motor, pool, capsys):
    text = "draws = 200\nseed = 3\ncorrelation = 0.25\n" + with_home(motor)
    with pool(1, *[get_context("spawn")] * (pool is ProcessPoolExecutor)) as executor:
        shared = run(text, executor=executor, progress=True)
    assert "segments" in capsys.readouterr().err
    assert shared.to_dict() == run(text).to_dict()
    assert shared.sample.total == pytest.approx(shared.total.reserve)


@pytest.mark.parametrize("output", ["q4.csv", "review.toml", "link.json", "last.json"])
def test_no_output_replaces_an_input(run, motor, folder, output):
    (folder / "link.json").symlink_to(folder / "q4.csv")
    run(motor).save(folder / "last.json")
    with pytest.raises(tg.DataError, match="is an input"):
        run(motor, previous=folder / "last.json").save(folder / output)


def test_a_record_runs_without_the_files_that_it_came_from(run, motor, folder):
    result = run(motor)
    result.save(folder / "q4.json")
    (folder / "q4.csv").unlink()
    with silenced():
        assert tg.Review.load(folder / "q4.json").run().total == result.total


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"kind": 1}, "not the record"),
        ({"format_version": 3}, "newer"),
        ({"format_version": 0}, "damaged"),
        ({"format_version": "2"}, "damaged"),
        ({"segments": {}}, "damaged"),
    ],
)
def test_a_bad_record_is_refused(run, motor, folder, change, words):
    saved = json.loads((KEPT / "format1.json").read_text())
    (folder / "bad.json").write_text(json.dumps(saved | change))
    with pytest.raises(tg.DataError, match=words):
        run(motor, previous=folder / "bad.json")


@pytest.mark.parametrize(
    "key", ["format_version", "title", "date", "checksum", "review", "segments", "total"]
)
def test_a_record_that_lacks_a_key_is_called_damaged(run, motor, folder, key):
    saved = json.loads((KEPT / "format1.json").read_text())
    del saved[key]
    (folder / "bad.json").write_text(json.dumps(saved))
    with pytest.raises(tg.DataError, match="damaged"):
        run(motor, previous=folder / "bad.json")


@pytest.mark.parametrize("name", ["format1.toml", "format1.json"])
def test_files_of_the_first_format_still_give_their_figures(name):
    with collect_caveats(quiet=True) as caught:
        result = tg.Review.load(KEPT / name).run(previous=KEPT / "format1.json")
    recorded = json.loads((KEPT / "format1.json").read_text())["total"]
    # The record's tail was paid in one year, so its present value is higher than today's.
    same = {key: x for key, x in vars(result.total).items() if key != "discounted"}
    assert same == pytest.approx({key: recorded[key] for key in same})
    assert result.total.discounted < recorded["discounted"]
    assert ("present value is 19,485,338" in " ".join(caught)) == name.endswith(".json")
    assert result.change.assumptions == pytest.approx(0, abs=1e-3)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.text(), st.text())
def test_any_text_stays_a_value_or_a_comment(name, text):
    assert keys.parse(f"{comment(text)}a = {toml({name: [text]})}") == {"a": {name: [text]}}


def test_segments_that_are_split_in_one_pass_are_as_if_read_alone(run, folder):
    rng, rows, text = np.random.default_rng(1), ["line,year,age,paid"], "format_version = 1\n"
    for k in range(10):
        # One line starts late, one has stopped and one has a gap.
        cells = [(i, j) for i in range(k == 3, 5) for j in range(5 - i - (k == 5))]
        rows += [
            f"{k},{2020 + i},{12 * j + 12},{rng.integers(90, 99) * (j + 1)}"
            for i, j in cells
            if (k, i, j) != (7, 1, 1)
        ]
        text += f'[segments.s{k}]\nmethods.cl.model = "mack"\n'
        text += f'data = {{ file = "all.csv", cumulative = true, where.line = {k} }}\n'
    (folder / "all.csv").write_text("\n".join(rows))
    segments = run(text).segments
    for k, segment in enumerate(segments.values()):
        with collect_caveats(quiet=True) as caught:
            alone = tg.read_triangle(folder / "all.csv", cumulative=True, where={"line": k})
        assert segment.data.segment.paid.cumulative.equals(alone.cumulative)
        assert list(segment.data.caveats) == caught
