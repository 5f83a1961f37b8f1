"""Writing a file whole or not at all."""

import errno
import os
import pathlib

import pytest

import triangle_glm as tg

TRIANGLE = tg.Triangle([[5, 8], [6]], cumulative=True, origins=[2023, 2024])


def failing(number):
    def fail(*args, **keywords):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_full_disk_is_named_and_leaves_the_old_file_alone(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(tg.DataError, match="Free some space"):
        TRIANGLE.to_csv(tmp_path / "a.csv")
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(tg.DataError, match="Create its folder"):
        TRIANGLE.to_csv(tmp_path / "none" / "a.csv")


def test_a_report_that_another_program_holds_is_refused_before_the_work(tmp_path, monkeypatch):
    (tmp_path / "a.xlsx").write_text("old")
    fit = tg.Mack(tg.datasets.load("taylor_ashe")).fit()
    monkeypatch.setattr(pathlib.Path, "open", failing(errno.EACCES))
    monkeypatch.setattr(type(fit), "reserve", None)
    with pytest.raises(tg.DataError, match="Close it in any program"):
        fit.report(tmp_path / "a.xlsx")


def test_the_draft_of_a_killed_process_goes_when_the_file_is_next_written(tmp_path, monkeypatch):
    with monkeypatch.context() as killed:
        killed.setattr(os, "replace", lambda *paths: None)
        killed.setattr(pathlib.Path, "unlink", lambda *args, **keywords: None)
        TRIANGLE.to_csv(tmp_path / "a.csv")
    for stray in tmp_path.iterdir():
        os.utime(stray, (0, 0))
    TRIANGLE.to_csv(tmp_path / "a.csv")
    assert os.listdir(tmp_path) == ["a.csv"]
