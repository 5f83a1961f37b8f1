import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import triangle_glm as tg

MOVE = ("sick", "well")
DISABILITY = {
    ("off", "on"): 0.8,
    ("on", "off"): 0.2,
    ("off", "disabled"): 0.1,
    ("on", "closed"): 0.5,
    ("disabled", "closed"): 0.15,
}
BENEFITS = {"annuities": {"off": 100, "disabled": 60}, "lump_sums": {("off", "disabled"): 500}}


@pytest.mark.parametrize("horizon", [None, 6.0])
@pytest.mark.parametrize("rate", [0.0, 0.04])
def test_two_states_give_the_closed_form(horizon, rate):
    model = tg.MarkovModel(
        {MOVE: 0.3}, annuities={"sick": 100}, lump_sums={MOVE: 50}, horizon=horizon
    )
    force, left = 0.3 + np.log1p(rate), (horizon or np.inf) - 2
    expected = (100 + 0.3 * 50) * -np.expm1(-force * left) / force
    values = pickle.loads(pickle.dumps(model)).by_state(duration=2, discount=rate)["reserve"]
    assert values.tolist() == pytest.approx([expected, 0], rel=1e-8)


def test_a_lump_sum_alone_has_the_bernoulli_variance():
    chance = -np.expm1(-0.3 * 4)
    se = tg.MarkovModel({MOVE: 0.3}, lump_sums={MOVE: 50}, horizon=4).by_state()["se"]
    assert se["sick"] == pytest.approx(50 * np.sqrt(chance * (1 - chance)), rel=1e-8)


def test_rates_that_depend_on_the_duration_give_the_integral():
    model = tg.MarkovModel(
        {MOVE: lambda t: 2 / (1 + t)},
        annuities={"sick": lambda t: 100 * (1 < t < 1.25)},
        horizon=30,
    )
    expected = [
        100 * quad(lambda t, s=s: ((1 + s) / (1 + t)) ** 2, max(s, 1), 1.25)[0] for s in (0, 1.1)
    ]
    estimates = model.estimates({"A": "sick", "B": "sick"}, duration={"B": 1.1, "A": 0})
    assert estimates.tolist() == pytest.approx(expected, rel=1e-7)
    assert model.cash_flows(3)["sick"].tolist() == pytest.approx([0, expected[0], 0], abs=1e-6)


def test_four_states_agree_with_simulated_lives():
    rng, lives = np.random.default_rng(0), 200_000
    states = ["off", "on", "disabled", "closed"]
    moves = np.array([[DISABILITY.get((a, b), 0.0) for b in states] for a in states])
    state, paid = np.zeros(lives, dtype=int), np.zeros(lives)
    while (alive := np.flatnonzero(state < 3)).size:
        waits = rng.exponential(size=(len(alive), 4)) / (moves[state[alive]] + 1e-300)
        after = waits.argmin(axis=1)
        paid[alive] += np.array([100, 0, 60])[state[alive]] * waits.min(axis=1) + 500 * (after == 2)
        state[alive] = after
    model = tg.MarkovModel(DISABILITY, **BENEFITS)
    reserve, se = model.by_state().loc["off"]
    assert abs(reserve - paid.mean()) < 3 * se / np.sqrt(lives)
    assert se == pytest.approx(paid.std(), rel=0.01)
    assert model.cash_flows(200).sum().to_numpy() == pytest.approx(model.by_state()["reserve"])
    long = tg.MarkovModel(DISABILITY, horizon=200, **BENEFITS)
    assert long.by_state(discount=0.03).to_numpy() == pytest.approx(
        model.by_state(discount=0.03).to_numpy()
    )


def test_its_estimates_become_the_reserve_for_reported_claims():
    claims = tg.Claims.example()
    open_ = claims.by_claim().query("case > 0").index
    estimates = tg.MarkovModel({MOVE: 0.5}, annuities={"sick": 100}).estimates(
        dict.fromkeys(open_, "sick")
    )
    rbns = tg.ClaimsModel(claims, estimates=estimates).fit().reserve().rbns
    assert rbns.total == pytest.approx(200 * len(open_))


def test_an_endless_annuity_needs_a_horizon_or_interest():
    model = tg.MarkovModel({MOVE: 0.3}, annuities={"well": 100})
    with pytest.raises(tg.ModelError, match="for ever"):
        model.by_state()
    assert model.by_state(discount=0.05).loc["well", "reserve"] == pytest.approx(100 / np.log(1.05))


@pytest.mark.parametrize(
    ("intensities", "options", "message"),
    [
        ({MOVE: -1}, {}, "zero or more"),
        ({"sick": 1}, {}, "pairs"),
        ({MOVE: 1}, {"annuities": {"ill": 1}}, "'ill'"),
        ({MOVE: 1}, {"lump_sums": {MOVE[::-1]: 1}}, "intensities lack"),
        ({MOVE: lambda t: 1}, {}, "horizon="),
        ({MOVE: lambda t: 1 - t}, {"horizon": 3}, "at duration"),
    ],
)
def test_bad_rates_are_refused(intensities, options, message):
    with pytest.raises(tg.DataError, match=message):
        tg.MarkovModel(intensities, **options).by_state()
