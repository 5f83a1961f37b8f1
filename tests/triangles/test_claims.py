import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import triangle_glm as tg
from tests.models.claims.simulator import COLUMNS, messy_world
from triangle_glm.cli import main

ROWS = [
    ["A", "2022-03-01", "2022-04-01", "2022-04-01", 0, 900],
    ["A", "2022-03-01", "2022-04-01", "2023-02-10", 600, 500],
    ["A", "2022-03-01", "2022-04-01", "2024-05-10", 400, 0],
    ["B", "2022-11-20", "2023-01-05", "2023-01-05", 0, 400],
    ["B", "2022-11-20", "2023-01-05", "2023-08-05", 0, 0],
    ["C", "2023-06-02", "2023-06-03", "2024-12-30", 250, 50],
    ["D", "2024-06-02", "2024-07-03", None, None, None],
]


def frame(rows=ROWS):
    return pd.DataFrame(rows, columns=[*COLUMNS, "case"])


def read(source=None, **options):
    options = COLUMNS | {"case": "case", "grain": "Y"} | options
    return tg.Claims.from_records(frame() if source is None else source, **options)


def rows_of(triangle):
    return [row.dropna().tolist() for _, row in triangle.incremental.iterrows()]


def test_the_three_triangles_are_those_added_up_by_hand():
    claims = read()
    assert rows_of(claims.triangle("count")) == [[1, 1, 0], [1, 0], [1]]
    assert rows_of(claims.triangle("paid")) == [[0, 600, 400], [0, 250], [0]]
    assert rows_of(claims.triangle("incurred")) == [[900, 200, -100], [0, 300], [0]]
    assert rows_of(claims.triangle("count", by="report")) == [[1, 0, 0], [2, 0], [1]]
    assert claims.by_claim()["case"].to_dict() == {"A": 0, "B": 0, "C": 50, "D": 0}


def test_a_claim_reported_by_the_valuation_counts_though_its_records_come_later():
    claims = read(as_of="2023-12-31")
    assert claims.by_claim()["paid"].to_dict() == {"A": 600, "B": 0, "C": 0}
    assert claims.by_claim().equals(read().as_of(2023).by_claim())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(["YY", "YQ", "HM", "QQ", "MM", "YH"]),
    st.integers(14, 47),
    st.sampled_from(["accident", "report"]),
    st.integers(1, 12),
)
def test_any_triangle_at_any_month_is_the_sum_of_the_records_by_then(grains, month, by, year_end):
    records = messy_world(0, years=4, claims=15).records
    end = pd.Timestamp("2015-01-31") + pd.offsets.MonthEnd(month)
    claims = read(records.sample(frac=1, random_state=1), case=None, as_of=end, year_end=year_end)
    triangle = claims.triangle(by=by, grain=grains[0], dev_grain=grains[1])
    length, start = triangle.grid.origin_months, triangle.grid.start
    assert start % length == year_end % length
    began, paid = (12 * records[k].dt.year + records[k].dt.month - 1 - start for k in (by, "date"))
    for row, (_, amounts) in enumerate(triangle.cumulative.iterrows()):
        for age, amount in amounts.dropna().items():
            chosen = (began // length == row) & (paid < row * length + age)
            assert amount == pytest.approx(records["paid"][chosen].sum())
    assert triangle.latest.sum() == pytest.approx(records["paid"][records["date"] <= end].sum())


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (1, "accident", "2022-03-02", "claim A changes its accident date from 2022-03-01"),
        (4, "report", "2023-01-06", "claim B changes its report date"),
        (5, "report", "2023-06-01", "claim C is reported on 2023-06-01, before its accident"),
        (5, "date", "2023-06-02", "claim C has a record on 2023-06-02, before it was reported"),
        (5, "date", None, "claim C has an amount without a date"),
        (6, "date", "2024-09-01", "claim D has a dated record with no amount"),
        (2, "claim", None, "row 2, column 'claim'"),
        (2, "paid", np.inf, "row 2, column 'paid'"),
        (2, "date", "soon", "row 2, column 'date'"),
    ],
)
def test_a_faulty_record_is_named(row, column, value, message):
    records = frame()
    records.loc[row, column] = value
    with pytest.raises(tg.DataError, match=message):
        read(records)


def test_a_placeholder_date_is_refused():
    records = messy_world(0, years=4, claims=15).records
    records.loc[records["claim"] == 3, "accident"] = pd.Timestamp("1900-01-01")
    with pytest.raises(tg.DataError, match="claim 3 has the date 1900-01-01"):
        read(records)


def test_a_file_gives_the_same_claims_as_its_frame(tmp_path):
    frame().to_csv(tmp_path / "claims.csv", index=False, sep=";", decimal=",")
    frame().to_excel(tmp_path / "claims.xlsx", index=False)
    for name in ("claims.csv", "claims.xlsx"):
        assert read(tmp_path / name).by_claim().equals(read().by_claim())
    with pytest.raises(tg.DataError, match="shet"):
        read(tmp_path / "claims.xlsx", shet=1)


def test_spaces_around_a_claim_number_make_no_new_claim():
    records = frame()
    records.loc[1, "claim"] = " A"
    assert len(read(records)) == 4


def test_amounts_to_date_give_the_same_claims_as_payments():
    records = frame()
    records["paid"] = records.groupby("claim")["paid"].cumsum()
    assert rows_of(read(records, cumulative=True).triangle()) == rows_of(read().triangle())


def test_a_blank_case_estimate_is_unchanged_and_flagged_after_a_payment():
    records = frame()
    records.loc[2, "case"] = None
    with pytest.warns(tg.TriangleWarning, match="claim A is blank after a payment"):
        assert read(records).by_claim().loc["A", "case"] == 500


def test_rows_of_one_day_keep_their_order_unless_the_claim_is_out_of_order():
    raised = [*ROWS, ["C", "2023-06-02", "2023-06-03", "2024-12-30", 0, 80], ROWS[0]]
    raised[0] = ["C", "2023-06-02", "2023-06-03", "2023-06-03", 0, 10]
    assert read(frame(raised)).by_claim().loc["C", "case"] == 80
    with pytest.warns(tg.TriangleWarning, match="claim C are not in order"):
        assert read(frame(raised[::-1])).by_claim().loc["C", "case"] == 50


def test_grouped_records_split_by_status_add_up_and_may_be_dated_by_period():
    rows = [
        [2023, 2023, 2023, 10, 100, 70],
        [2023, 2023, 2024, 4, 20, 5],
        [2023, 2023, 2024, 6, 60, 0],
        [2023, 2024, 2024, 3, 9, 30],
    ]
    groups = pd.DataFrame(rows, columns=["accident", "report", "date", "n", "paid", "case"])
    claims = read(groups, claim=None, count="n")
    assert rows_of(claims.triangle("count")) == [[10, 3], [0]]
    assert rows_of(claims.triangle("incurred")) == [[170, 54], [0]]
    with pytest.raises(tg.DataError, match="changes its number of claims from 10 to 4"):
        read(groups.drop(2), claim=None, count="n")
    with pytest.raises(tg.DataError, match="grouped"):
        claims.net(retention=10)


def test_net_claims_cap_the_retained_share_of_each_claim():
    net = read().net(share=0.5, retention=350)
    assert rows_of(net.triangle("paid")) == [[0, 300, 50], [0, 125], [0]]
    assert rows_of(net.triangle("incurred")) == [[350, 0, 0], [0, 150], [0]]
    with pytest.raises(tg.DataError, match="write 70% kept"):
        read().net(share=70)


def test_deflated_claims_give_the_deflated_triangle():
    index = {2022: 80, 2023: 100, 2024: 110}
    expected = read().triangle().deflate(index).incremental
    pd.testing.assert_frame_equal(read().deflate(index).triangle().incremental, expected)


def test_changes_of_estimate_and_balances_are_told_apart(tmp_path, capsys):
    balances = messy_world(0, years=4, claims=100).records
    moves = balances.assign(case=balances.groupby("claim")["case"].diff().fillna(balances["case"]))
    found, wanted = (
        read(moves.sample(frac=1, random_state=1), case=None, case_movement="case", as_of=2017),
        read(balances, as_of=2017),
    )
    np.testing.assert_allclose(found.by_claim()["case"].sort_index(), wanted.by_claim()["case"])
    with pytest.raises(tg.DataError, match="case_movement="):
        read(moves)
    with pytest.raises(tg.DataError, match="name it with case="):
        read(balances, case=None, case_movement="case")
    moves.to_csv(path := tmp_path / "moves.csv", index=False)
    assert main(["claims", str(path), "--as-of", "2017", "--case", "case"]) == 2
    assert "--case-movement" in capsys.readouterr().err
    assert main(["claims", str(path), "--as-of", "2017", "--case-movement", "case"]) == 0


def test_a_few_negative_balances_are_expected_recoveries():
    records = messy_world(0, years=4, claims=100).records
    records.loc[records["claim"] == records["claim"].iloc[0], "case"] = -50.0
    assert read(records, as_of=2017).by_claim()["case"].iloc[0] == -50


def test_the_valuation_is_where_dense_records_stop():
    records = messy_world(0, years=4, claims=500).records
    for last in ("2017-12-31", "2017-09-30", "2017-09-14"):
        assert read(records[records["date"] <= last]).valuation == pd.Timestamp(last)
    with pytest.raises(tg.DataError, match="Nothing is recorded from 2017-09-30"):
        read(records[records["date"] <= "2017-09-30"], as_of=2017)
    with pytest.warns(tg.TriangleWarning, match="16 day"):
        read(records, as_of="2017-09-14").triangle()


def test_valuations_outside_the_records_are_refused():
    with pytest.raises(tg.DataError, match="No claim was reported by 2021-12-31"):
        read(as_of=2021)
    with pytest.raises(tg.DataError, match="end on 2024-12-31"):
        read().as_of(2025)


def test_claims_pickle_and_ignore_later_changes_to_the_frame():
    records = messy_world(0, years=4, claims=15).records
    claims = read(records, as_of=2040)
    before = pickle.loads(pickle.dumps(claims)).by_claim()
    records.loc[:, ["paid", "case"]] = 1.0
    assert claims.by_claim().equals(before)
