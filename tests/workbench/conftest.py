import threading

import pytest

import triangle_glm as tg
from triangle_glm.workbench.session import Session

REVIEW = """\
# The motor book.
format_version = 2
title = "Motor <b>& co</b>"

[segments.motor.data]
file = "motor.csv"  # as sent
cumulative = true
exposure = [20000, 21000, 22000, 23000, 24000, 25000, 26000]

[segments.motor.methods.cl]
model = "mack"

# The plan's loss ratio.
[segments.motor.methods.bf]
model = "bornhuetter_ferguson"
pattern = "cl"
prior = 0.7  # from pricing

[[segments.motor.select]]
weights = { cl = 1 }

# Errors.
[segments.motor.uncertainty]
method = "cl"
"""


@pytest.fixture
def motor():
    return tg.datasets.load("uk_motor")


@pytest.fixture
def path(tmp_path, motor):
    motor.to_csv(tmp_path / "motor.csv")
    (tmp_path / "q4.toml").write_text(REVIEW)
    return tmp_path / "q4.toml"


@pytest.fixture
def session(path):
    return Session(path)


@pytest.fixture
def server(session):
    pytest.importorskip("flask", reason="the workbench extra is not installed")
    from triangle_glm.workbench.app import Server

    server = Server(session)
    thread = threading.Thread(target=server.run, daemon=True)
    thread.start()
    yield server
    server.stop()
    thread.join()
    server.close()
