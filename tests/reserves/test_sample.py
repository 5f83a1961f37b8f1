"""The simulation engine and the figures of a sample."""

import io
import pickle
import sys
import time
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.reserves import simulation
from triangle_glm.reserves.simulation import Block

FIT = tg.GLM(tg.datasets.load("uk_motor")).fit()
CELLS = FIT.future_cells(None)


@dataclass
class Given:
    """A kernel whose outcomes are any function of the generator and the shape."""

    outcomes: object
    cost: int = 1

    def draw(self, rng, size, tally):
        values = self.outcomes(rng, (len(CELLS), size))
        yield Block(0, np.zeros_like(values), values)


def simulate(outcomes, draws, threads=1):
    mean, drawn = simulation.simulate(Given(outcomes), CELLS, draws, 0, threads)
    return tg.ReserveSample(CELLS, mean, title="", uncertainty=drawn)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_the_number_of_threads_does_not_change_a_draw(family):
    fit = tg.GLM(FIT.triangle, family=family).fit()
    one, two = (fit.bootstrap(6000, seed=5, threads=threads).draws for threads in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert len(np.unique(one)) == 6000
    assert not np.array_equal(one, fit.bootstrap(6000, seed=6).draws)


def test_an_unseeded_run_reports_the_seed_that_repeats_it():
    sample = FIT.bootstrap(50)
    np.testing.assert_array_equal(sample.draws, FIT.bootstrap(50, seed=sample.seed).draws)


def test_discounted_draws_add_up_alike_by_origin_and_by_calendar_period():
    plain = pickle.loads(pickle.dumps(FIT.bootstrap(3000, seed=1)))
    sample = plain.inflate(0.1).discount(0.04)
    year = np.arange(1, 7)
    expected = plain.draws_by("calendar") @ (1.1**year / 1.04 ** (year - 0.5))
    np.testing.assert_allclose(sample.draws, expected)
    np.testing.assert_allclose(sample.draws_by("origin").sum(axis=1), expected)
    np.testing.assert_allclose(sample.cells.sum(axis=1), sample.by_origin()["reserve"])


def test_risk_measures_and_their_monte_carlo_errors_are_those_of_a_known_normal():
    sample = simulate(lambda rng, shape: rng.normal(0, 21**-0.5, shape), 40_000)
    z, density = stats.norm.ppf(0.95), stats.norm.pdf(stats.norm.ppf(0.95))
    assert sample.risk_adjustment(0.95) == pytest.approx(z, abs=0.03)
    assert sample.tvar(0.95) == pytest.approx(density / 0.05, abs=0.04)
    assert sample.confidence_level(z) == pytest.approx(0.95, abs=0.004)
    assert sample.mc_error() == pytest.approx(1 / 200, rel=0.15)
    assert sample.mc_error("se") == pytest.approx(1 / 200 / 2**0.5, rel=0.15)
    error = (0.95 * 0.05) ** 0.5 / 200 / density
    assert sample.mc_error("quantile", 0.95) == pytest.approx(error, rel=0.3)


def test_the_monte_carlo_error_of_a_table_is_a_table():
    sample = FIT.bootstrap(900, seed=1)
    errors = sample.mc_error("by_origin")
    np.testing.assert_allclose(errors["reserve"], sample.by_origin()["se"] / 30, rtol=0.2)


def test_a_few_dominant_draws_and_an_unreachable_tail_are_reported():
    with pytest.warns(tg.TriangleWarning, match="of the variance"):
        sample = simulate(lambda rng, shape: rng.standard_cauchy(shape) ** 2, 1000)
    with pytest.raises(tg.DataError, match="at least 100,000"):
        sample.quantile(0.9999)


def test_draws_that_are_not_finite_are_an_error():
    with pytest.raises(tg.ModelError, match="not finite"):
        simulate(lambda rng, shape: np.exp(rng.normal(0, 500, shape)), 100)


@pytest.mark.parametrize("options", [{"draws": 10**10}, {"draws": 0}, {"seed": -1}, {"threads": 0}])
def test_impossible_options_are_refused(options):
    with pytest.raises(tg.DataError, match=next(iter(options))):
        FIT.bootstrap(**options)


def test_an_interrupt_leaves_the_remaining_chunks_undone():
    started = []

    def interrupted(rng, shape):
        started.append(shape)
        time.sleep(0.02)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(interrupted, 500_000, threads=2)
    assert len(started) <= 20  # of 200


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    # An earlier test may have imported it, and a notebook always has the bar.
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(simulation, "_QUIET_SECONDS", -1)
    FIT.bootstrap(100, seed=1)
    assert ("draws" in stream.getvalue()) is terminal


def test_memory_stays_far_below_draws_times_cells():
    fit = tg.GLM(tg.Triangle(simulated_increments(80), cumulative=False)).fit()
    tracemalloc.start()
    fit.bootstrap(2000, seed=1, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 3160 / 4
