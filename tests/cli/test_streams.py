"""The command line as a process: its streams, its files and its start."""

import io
import json
import os
import subprocess
import sys

import pytest

import triangle_glm as tg
from tests.reference import sample


class Failing(io.StringIO):
    def __init__(self, error):
        super().__init__()
        self.error = error

    def write(self, text):
        raise self.error


def test_the_work_is_finished_when_nobody_reads_standard_error(paid):
    unread, stream = os.pipe()
    os.close(unread)
    command = [sys.executable, "-m", "triangle_glm", "reserve", paid, "--cumulative", "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=stream, check=True)
    os.close(stream)
    assert round(json.loads(done.stdout)["total"]["reserve"]) == 18_680_856


def test_with_no_standard_error_the_json_stays_clean(as_json, paid, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert as_json("reserve", paid, "--cumulative")["model"] == "glm"


@pytest.mark.parametrize(
    ("stream", "status", "messages"),
    [(Failing(OSError(28, "No space")), 1, 1), (None, 1, 1), (Failing(BrokenPipeError()), 0, 0)],
)
def test_an_answer_that_cannot_be_printed_is_a_failure(run, monkeypatch, stream, status, messages):
    monkeypatch.setattr(sys, "stdout", stream)
    returned, _, err = run("reserve", "--example", "uk_motor", "--json")
    assert (returned, len(err.splitlines())) == (status, messages)


@pytest.mark.parametrize(
    ("error", "status", "messages"), [(MemoryError, 2, 1), (KeyboardInterrupt, 130, 0)]
)
def test_running_out_of_memory_or_patience_gives_no_traceback(
    run, monkeypatch, error, status, messages
):
    def fail(self):
        raise error

    monkeypatch.setattr(tg.GLM, "estimate", fail)
    returned, out, err = run("reserve", "--example", "uk_motor")
    assert (returned, out, len(err.splitlines())) == (status, "", messages)


@pytest.mark.parametrize(("data", "report"), [("~/a.xlsx", "a.xlsx"), ("a.xlsx", "~/a.xlsx")])
def test_a_tilde_does_not_hide_that_a_report_is_the_data(run, tmp_path, monkeypatch, data, report):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    sample("genins").cumulative.to_excel("a.xlsx")
    status, _, err = run("reserve", data, "--cumulative", "--report", report)
    assert status == 2
    assert "would overwrite" in err


def test_a_report_goes_home_and_names_a_file_that_is_not_utf8(run, paid, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    odd = paid.rename(tmp_path / os.fsdecode(b"caf\xe9.csv"))
    assert run("reserve", odd, "--cumulative", "--report", "~/r.xlsx")[0] == 0
    assert (tmp_path / "r.xlsx").exists()


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from triangle_glm.cli import flags; flags.build()[1]['reserve'].format_help(); "
        "sys.exit('numpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
