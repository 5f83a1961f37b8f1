import pytest

import triangle_glm as tg
from tests.reporting.reviews import run_close, write_close
from triangle_glm.workbench import views
from triangle_glm.workbench.session import Session

TAIL = {"op": "choose_tail", "segment": "motor", "method": "cl", "text": "1.05"}


def test_undo_and_redo_return_to_the_same_text_and_only_saving_writes(session, path):
    first = path.read_text()
    session.edit(TAIL)
    second = session.result.text
    session.undo()
    assert (session.result.text, session.unsaved) == (first, False)
    session.redo()
    assert (session.result.text, path.read_text()) == (second, first)
    session.save()
    assert path.read_text() == first.replace('"mack"\n', '"mack"\ntail = 1.05\n')
    assert not session.unsaved


def test_a_change_on_disk_is_followed_when_nothing_would_be_lost(session, path):
    path.write_text(path.read_text().replace("0.7", "0.8"))
    session.check_disk()
    assert (session.result.text, session.conflict) == (path.read_text(), None)


@pytest.mark.parametrize("keep_mine", [True, False])
def test_a_conflict_loses_neither_version(session, path, keep_mine):
    session.edit(TAIL)
    mine, theirs = session.result.text, path.read_text().replace("0.7", "0.8")
    path.write_text(theirs)
    for kind in ("disk", "unsaved"):
        path.with_name(f"q4.{kind}-1.toml").write_text("older")
    with pytest.raises(tg.DataError, match="changed on disk"):
        session.save()
    assert path.read_text() == theirs
    said = session.keep_mine() if keep_mine else session.take_disk() or session.last
    (copy,) = path.parent.glob("*-2.toml")
    assert (path.read_text(), copy.read_text()) == ((mine, theirs) if keep_mine else (theirs, mine))
    assert copy.name in said
    assert (session.result.text, session.conflict) == (path.read_text(), None)


def test_a_file_that_is_broken_on_disk_is_not_saved_over(session, path):
    path.write_text("half = [")
    with pytest.raises(tg.DataError, match="not valid TOML"):
        session.save()
    assert path.read_text() == "half = ["
    assert session.result.total is not None


def test_a_failed_save_leaves_the_changes_unsaved(session, path):
    session.edit(TAIL)
    path.chmod(0o444)
    with pytest.raises(tg.DataError, match="read-only"):
        session.save()
    assert session.unsaved


def test_new_data_are_followed_and_missing_data_are_shown(session, path, motor):
    revision, reserve = session.revision, session.result.total.reserve
    (motor * 10).to_csv(path.with_name("motor.csv"))
    session.check_disk()
    assert session.result.total.reserve == pytest.approx(10 * reserve)
    assert session.revision != revision
    path.with_name("motor.csv").unlink()
    session.check_disk()
    for segment in (None, "motor"):
        page = views.page(session, segment, "factors", None)
        assert page["caveats"][0]["kind"] == "Failed"
        assert not any(figure["value"] for figure in page["headline"])


def test_the_figures_stand_beside_the_last_change_and_the_previous_review(session, path):
    session.result.save(record := path.with_name("q3.json"))
    old, session = session.result.total.ultimate, Session(path, record)
    session.edit(TAIL)
    page = views.page(session, "motor", "ultimates", None)
    ultimate, _, _, loss_ratio = page["headline"]
    shown = [ultimate[key] for key in ("value", "effect", "previous")]
    assert shown == [f"{1.05 * old:,.0f}", f"+{0.05 * old:,.0f}", f"{old:,.0f}"]
    assert loss_ratio["previous"] == f"{old / 161_000:.1%}"
    assert [page["ultimates"][key][-1] for key in ("ultimate", "effect", "previous")] == shown


def test_a_record_is_not_opened_for_editing(session, path):
    session.result.save(record := path.with_name("q3.json"))
    with pytest.raises(tg.DataError, match="saved record"):
        Session(record)


def test_unsaved_changes_are_on_disk_at_once_and_until_they_are_saved_or_undone(session, path):
    copy = path.with_name("q4.unsaved-1.toml")
    for step in (session.undo, session.save):
        session.edit(TAIL | {"text": "1.04"})
        session.edit(TAIL)
        assert copy.read_text() == session.result.text
        step()
        step()
        assert not list(path.parent.glob("*unsaved*"))


def test_data_that_were_locked_are_read_once_they_are_free(session, path, motor, monkeypatch):
    def locked(*args):
        raise PermissionError(13, "Permission denied")

    reserve = session.result.total.reserve
    (motor * 10).to_csv(path.with_name("motor.csv"))
    with monkeypatch.context() as patch:
        patch.setattr("triangle_glm.readers.files.open", locked, raising=False)
        session.check_disk()
    assert "Close it in the program" in str(session.result.errors[0])
    session.check_disk()
    assert session.result.total.reserve == pytest.approx(10 * reserve)


def test_saving_keeps_a_byte_order_mark(path):
    path.write_text(path.read_text(), encoding="utf-8-sig")
    session = Session(path)
    session.edit(TAIL)
    session.save()
    assert path.read_bytes() == session.result.text.encode("utf-8-sig")


def test_data_outside_the_folder_are_read_only_if_allowed(path):
    (inner := path.parent / "inner" / "q4.toml").parent.mkdir()
    inner.write_text(path.read_text().replace("motor.csv", "../motor.csv"))
    assert "outside the review's folder" in str(Session(inner).result.errors[0])
    session = Session(inner, allow_data=[path.parent])
    session.edit(TAIL)
    assert b"No total" not in session.pack(page=True)


def test_the_previous_total_is_gross_like_this_one(tmp_path):
    write_close(tmp_path)
    result = run_close(tmp_path)
    result.save(tmp_path / "last.json")
    result.path.write_text(result.text)
    shown = views.page(Session(result.path, tmp_path / "last.json"), None, "", None)["headline"]
    assert [x["previous"] for x in shown] == [x["value"] for x in shown]


def test_an_edit_that_is_sent_twice_is_made_once(session):
    session.edit(TAIL | {"id": "first"})
    session.edit(TAIL | {"id": "second", "text": "1.02"})
    session.edit(TAIL | {"id": "first"})
    assert "tail = 1.02" in session.result.text


def test_an_edit_is_held_back_only_if_its_own_object_has_changed(session):
    seen = {"revision": session.revision}
    session.edit(TAIL)
    session.edit(TAIL | seen | {"op": "type_factor", "step": "0-1", "text": "2"})
    with pytest.raises(tg.DataError, match="since you began"):
        session.edit(TAIL | seen | {"text": "1.02"})
    session.edit(TAIL | seen | {"text": "1.02", "sure": True})
    spec = session.result.plan.segments["motor"].methods["cl"].spec
    assert (spec["tail"], spec["factors"]) == (1.02, {"0": 2})


@pytest.mark.parametrize("saved", [True, False])
def test_a_file_from_an_editor_displaces_no_judgement_without_a_copy(session, path, saved):
    older = path.read_text() + "# theirs\n"
    session.edit(TAIL)
    if saved:
        session.save()
    path.write_text(older)
    session.check_disk()
    if not saved:
        session.undo()
        session.check_disk()
    assert session.result.text == older
    assert "q4.replaced-1.toml" in session.last
    assert "tail = 1.05" in path.with_name("q4.replaced-1.toml").read_text()


def test_a_restored_copy_is_not_saved_over_a_later_file(session, path):
    session.edit(TAIL)
    path.write_text(path.read_text() + "# later\n")
    session.check_disk()
    session.edit(TAIL | {"text": "1.02"})
    (again := Session(path)).restore()
    with pytest.raises(tg.DataError, match="changed on disk"):
        again.save()


def test_a_copy_that_is_not_wanted_is_deleted(session, path):
    session.edit(TAIL)
    Session(path).discard()
    assert Session(path).status()["offered"] is None


def test_a_pack_says_that_it_has_unsaved_changes(session):
    assert b"unsaved" not in session.pack(page=True)
    session.edit(TAIL)
    assert b"q4.toml with unsaved changes" in session.pack(page=True)


def test_a_click_or_an_undo_fits_no_method_that_it_need_not(session):
    def fits():
        return session.result.segments["motor"].booking.methods

    first = fits()
    session.edit(
        {"op": "type_prior", "segment": "motor", "method": "bf", "origin": None, "text": "0.8"}
    )
    assert fits()["cl"] is first["cl"]
    session.undo()
    assert fits()["bf"] is first["bf"]
    session.edit(TAIL | {"op": "explain_method", "subject": "", "text": "Stable."})
    assert (fits()["cl"].fit, fits()["cl"].why) == (first["cl"].fit, "Stable.")


def test_every_segment_of_a_close_is_shown_and_takes_a_reason(tmp_path):
    write_close(tmp_path)
    result = run_close(tmp_path)
    result.path.write_text(
        result.text + "\n[segments.late.manual]\norigin = 2024\nreserve = 500\ncv = 0.3\n"
    )
    session = Session(result.path)
    for name in result.segments.keys() | {"late"}:
        assert views.page(session, name, "ultimates", None)["ultimates"]
        method = views.page(session, name, "factors", None)["method"]
        reason = {"op": "explain_method", "subject": "", "text": f"Of {name}."}
        session.edit(reason | {"segment": name, "method": method})
        assert session.result.segments[name].booking.methods[method].reasons[""] == f"Of {name}."
