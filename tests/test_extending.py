"""A model in another package, written with public names only, is a model like any other."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm

import triangle_glm as tg
from docs.age_means import AgeMeans, AgeMeansResults

EXAMPLE = Path(__file__).parents[1] / "docs" / "age_means.py"
MOTOR = tg.datasets.load("uk_motor")


def test_the_manuals_model_is_short_and_conforms():
    assert len(EXAMPLE.read_text().splitlines()) < 50
    tg.extending.check_model(partial(AgeMeans, load=1.1))


def test_its_reserve_and_error_are_those_of_least_squares():
    past = MOTOR.incremental.stack().dropna()
    dummies = np.eye(7)[MOTOR.ages.get_indexer(past.index.get_level_values("age"))]
    to_come = np.arange(7)
    regression = sm.OLS(past.to_numpy(), dummies).fit()
    total = regression.t_test(to_come)
    reserve = AgeMeans(MOTOR).fit().reserve()
    assert reserve.total == pytest.approx(total.effect.item())
    assert reserve.msep == pytest.approx(total.sd.item() ** 2 + 21 * regression.scale)


class OwnConstructor(tg.Model):
    def __init__(self, triangle, *, load=1.0):
        super().__init__(triangle, load=load)
        self.load = load

    def estimate(self):
        return AgeMeansResults(self)


def test_a_model_may_write_its_own_constructor():
    tg.extending.check_model(partial(OwnConstructor, load=1.1))


def refit(results, triangle=MOTOR):
    return results(AgeMeans(triangle))


def test_a_model_may_replace_the_one_year_formula_and_keep_the_regression():
    class Halved(AgeMeansResults):
        def one_year_view(self, cells):
            whole = self.project(cells)
            half = whole.scaled(np.full(len(cells), 0.5)).replace(mean=whole.mean)
            return super().one_year_view(cells)._replace(reserve=lambda: half)

    fit = refit(Halved)
    year, table = fit.one_year(), fit.run_off()
    assert (year.total, year.se) == pytest.approx((fit.reserve().total, fit.reserve().se / 2))
    assert table.iloc[0][["se", "remaining_se"]].tolist() == pytest.approx([year.se, 2 * year.se])


def test_a_sampler_may_finish_its_own_sample():
    class Finished(AgeMeansResults):
        def sampler(self, cells, method):
            def finish(sample, analytic):
                return sample.scale_to(analytic())

            plain = super().sampler(cells, method)
            return tg.extending.Sampler(plain.draw, plain.cost, finish)

    fit = refit(Finished)
    assert fit.bootstrap(50, seed=1).total == pytest.approx(fit.reserve().total)


def test_a_projection_that_is_inflated_stays_so_when_it_is_split():
    class Inflated(AgeMeansResults):
        def project(self, cells):
            return super().project(cells).inflate(0.1)

    earned = [1] * 6 + [0.9]
    plain, inflated = (refit(x).reserve(earned=earned) for x in (AgeMeansResults, Inflated))
    older = plain.inflate(0.1).by_origin().iloc[:-1]
    assert inflated.by_origin().iloc[:-1].to_numpy() == pytest.approx(older.to_numpy())
    assert inflated.basis.inflation[0].annual == 0.1


class Forgetful(OwnConstructor):
    def __init__(self, triangle, *, load=1.0, cap=None):
        super().__init__(triangle, load=load)

    def estimate(self):
        return Doubled(self)


class Doubled(AgeMeansResults):
    def project(self, cells):
        return super().project(cells).inflate(1.0)


def test_the_check_names_each_broken_promise():
    with pytest.raises(tg.ModelError, match="Forgetful breaks") as raised:
        tg.extending.check_model(Forgetful)
    assert "cap was not passed on" in str(raised.value)
    assert "future cells of expected()" in str(raised.value)


def test_an_entry_point_puts_it_on_the_command_line(tmp_path):
    shutil.copy(EXAMPLE, tmp_path / "outside.py")
    info = tmp_path / "outside-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: outside\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[triangle_glm.models]\nage_means = outside:AgeMeans\n")
    paths = os.pathsep.join([str(tmp_path), str(EXAMPLE.parents[1])])

    def run(*arguments):
        command = [sys.executable, "-m", "triangle_glm", "reserve", *arguments]
        environment = os.environ | {"PYTHONPATH": paths}
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    assert b"age_means" in run("--help")
    record = json.loads(run("--example", "uk_motor", "--model", "age_means", "--json"))
    assert record["total"]["reserve"] == pytest.approx(AgeMeans(MOTOR).fit().reserve().total)
