import json

import pandas as pd
import pytest

from tests.reference import sample
from triangle_glm.cli import main


@pytest.fixture
def run(capsys):
    def call(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def as_json(run):
    def call(*arguments):
        status, out, err = run(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return call


@pytest.fixture
def paid(tmp_path):
    sample("genins").cumulative.to_csv(tmp_path / "paid.csv")
    return tmp_path / "paid.csv"


@pytest.fixture
def book(tmp_path):
    years = {1981 + k: 2001 + k for k in range(10)}
    frames = {name: sample(name).cumulative.rename(years) for name in ("genins", "raa")}
    cells = {name: frame.stack().dropna() for name, frame in frames.items()}
    pd.concat(cells, names=["line"]).rename("paid").to_csv(tmp_path / "book.csv")
    return tmp_path / "book.csv"
