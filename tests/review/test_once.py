"""A review reads, fits, draws and checks each thing once."""

import io
import pickle
from concurrent.futures import Executor, Future

import openpyxl
import pytest

import triangle_glm as tg
from triangle_glm.errors import silenced
from triangle_glm.models.results import Results
from triangle_glm.reporting import review as pack
from triangle_glm.reporting.excel import ExcelBook
from triangle_glm.reserves import simulation
from triangle_glm.review import booking, data, record
from triangle_glm.workbench.session import Session


@pytest.fixture
def calls(monkeypatch):
    """Return a function that starts a list of the calls of an owner's function."""

    def watch(owner, name):
        made, function = [], getattr(owner, name)

        def counted(*arguments, **keywords):
            made.append(arguments)
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, name, counted)
        return made

    return watch


class Elsewhere(Executor):
    """Sends back each result through a pickle, as another process would."""

    def submit(self, work, *arguments):
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(work(*arguments))))
        return future


def cells(path):
    return {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(path)}


def test_both_packs_share_one_set_of_checks_and_show_progress(
    run, motor, folder, calls, monkeypatch, capsys
):
    monkeypatch.setattr(pack, "_MOST_PLOTTED", 0)
    result, checked = run(motor), calls(Results, "checks")
    for name in ("pack.html", "pack.xlsx"):
        result.report(folder / name, progress=True)
    # The chain ladder and the uncertainty's. Bornhuetter-Ferguson takes the first one's pattern.
    assert len(checked) == 2
    shown = capsys.readouterr().err
    assert all(unit in shown for unit in ("segments checked", "chapters", "segments written"))


def test_workers_leave_a_pack_nothing_to_check_or_refit(run, motor, folder, calls):
    run(motor).report(folder / "here.xlsx")
    result = run(motor, executor=Elsewhere(), for_report=True)
    checked, fitted = calls(Results, "checks"), calls(booking, "fit_method")
    result.report(folder / "there.xlsx")
    assert checked == fitted == []
    here, there = cells(folder / "here.xlsx"), cells(folder / "there.xlsx")
    for sheet in ("Checks", "Judgements", "Sensitivities"):
        assert here[sheet] == there[sheet]


def test_gross_net_and_group_figures_share_a_segment_s_draws(run, motor, calls):
    text = motor.replace("format_version = 1", "format_version = 1\ndraws = 200")
    text += '[groups.All]\nsegments = ["motor"]\nquota_share = 0.3\n'
    drawn = calls(simulation, "_draw_sums")
    total = run(text).close.total
    assert total.net.sample.draws == pytest.approx(0.7 * total.gross.sample.draws)
    assert len(drawn) == 1


def test_the_risk_adjustment_discounts_the_same_draws_gross_and_net(run, motor, calls):
    text = motor.replace("format_version = 1", "format_version = 1\ndraws = 200")
    text += '[groups.All]\nsegments = ["motor"]\nquota_share = 0.3\n[ifrs17]\nconfidence = 0.75\n'
    drawn = calls(simulation, "_draw_sums")
    result = run(text)
    assert len(drawn) == 1
    total, booking = result.to_dict()["total"], result.segments["motor"].booking
    expected = booking.simulate(200, 0).discount(0.03).risk_adjustment(0.75)
    assert total["risk_adjustment"] == pytest.approx(expected)
    assert total["net"]["risk_adjustment"] == pytest.approx(0.7 * expected)


def test_the_workbench_draws_again_only_what_a_click_has_changed(motor, folder, calls):
    home = motor[motor.index("[segments") :].replace("s.motor", "s.home").replace("Motor", "Home")
    text = motor.replace("format_version = 1", "format_version = 1\ndraws = 200") + home
    (folder / "review.toml").write_text(text)
    with silenced():
        session = Session(folder / "review.toml")
        session.simulated(session.result)
        session.edit({"op": "choose_tail", "segment": "home", "method": "paid_cl", "text": "1.1"})
        drawn = calls(simulation, "_draw_sums")
        shown = session.simulated(session.result)
        assert len(drawn) == 1
        assert shown.quantiles == tg.Review(shown.text, session.path).run().quantiles


def test_a_roll_reads_the_old_and_the_new_data_once_each(motor, folder, calls):
    read = calls(data, "segment_of")
    with silenced():
        tg.Review(motor, folder / "review.toml").roll(folder / "next.csv")
    assert len(read) == 2


def test_a_comparison_parses_the_record_once_and_fits_only_the_old_data(run, motor, folder, calls):
    run(motor).save(folder / "q4.json")
    with silenced():
        later = tg.Review(motor, folder / "review.toml").roll(folder / "next.csv").text
    parsed, fitted = calls(record, "data_from_json"), calls(booking, "fit_method")
    result = run(later, previous=folder / "q4.json")
    result.save(folder / "next.json")
    now = result.segments["motor"].booking
    assert len(parsed) == 1
    assert sum(arguments[1] is now.data for arguments in fitted) == len(now.fits)


def test_a_finished_sheet_holds_neither_its_cells_nor_an_open_file(tmp_path):
    book = ExcelBook(str(tmp_path))
    sheet = book.sheet("Amounts")
    for row in (2, 0, 1):
        sheet.put(row, 0, row, {})
    sheet.close()
    assert sheet.worksheet.row_data_fh.closed
    assert len(sheet.worksheet.table) <= 1
    (read,) = openpyxl.load_workbook(io.BytesIO(book.content()))
    assert list(read.values) == [(0,), (1,), (2,)]


def test_a_workbook_with_no_room_for_its_sheets_is_refused(run, motor, folder, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(folder / "missing"))
    with pytest.raises(tg.DataError, match="TMPDIR"):
        run(motor).report(folder / "pack.xlsx")
    assert not (folder / "pack.xlsx").exists()
