"""One triangle, kept in the many ways in which people keep it."""

import io

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg

nan = np.nan
PAID = np.array(
    [[410, 620, 700, 730], [433, 655, 741, nan], [470, 690, nan, nan], [505, nan, nan, nan]]
)
ROWS = ["410,620,700,730", "433,655,741,", "470,690,,", "505,,,"]
YEARS = ["2021", "2022", "2023", "2024"]
CELLS = [(i, j, int(PAID[i, j])) for i in range(4) for j in range(4 - i)]


def wide(header="AY,12,24,36,48", labels=YEARS, rows=ROWS):
    body = [f"{label},{row}" for label, row in zip(labels, rows, strict=True)]
    return "\n".join([header, *body]) + "\n"


def long(header, line):
    return "\n".join([header, *(line(i, j, paid) for i, j, paid in CELLS)]) + "\n"


def read(text, cumulative=True, **hints):
    return tg.read_triangle(io.StringIO(text), cumulative=cumulative, **hints)


def transposed(text):
    rows = [line.split(",") for line in text.splitlines()]
    return "\n".join(",".join(column) for column in zip(*rows, strict=True))


BY_DATE = ["410,620,700,730", ",433,655,741", ",,470,690", ",,,505"]
FACTORS = "2021,1.512,1.129,1.043\n2022,1.513,1.131,\n2023,1.468,,\n"
SAME = {
    "plain": wide(),
    "ragged rows": wide(rows=[row.rstrip(",") for row in ROWS]),
    "blank corner": wide(",1,2,3,4"),
    "corner of zero": wide("0,1,2,3,4", "1234"),
    "numbered origins": wide("origin,0,1,2,3", "0123"),
    "lettered origins": wide(labels="ABCD"),
    "no corner, as R writes": wide("1,2,3,4"),
    "a pandas index": wide(",AY,12,24,36,48", [f"{k},{year}" for k, year in enumerate(YEARS)]),
    "a line of business": wide("LOB,AY,12,24,36,48", [f"Motor,{year}" for year in YEARS]),
    "newest first": wide(labels=YEARS[::-1], rows=ROWS[::-1]),
    "ages backwards": "\n".join(",".join(x.split(",")[::-1]) for x in wide().splitlines()),
    "age bands": wide("AY,0-12,12-24,24-36,36-48"),
    "ages in words": wide("AY,1 year,2 years,3 years,4 years"),
    "ages after other words": wide("AY,To date 12,To date 24,To date 36,To date 48"),
    "ages as ordinals": wide("AY,1st,2nd,3rd,4th"),
    "an open last age": wide("AY,12,24,36,48+"),
    "one age in words": wide("AY,12,24,36,48 months"),
    "dev_12": wide("ay,dev_12,dev_24,dev_36,dev_48"),
    "n+1": wide("Exercice,N+0,N+1,N+2,N+3"),
    "decimal labels": wide("AY,12.0,24.0,36.0,48.0", [f"{year}.0" for year in YEARS]),
    "a starred origin": wide(labels=[*YEARS[:3], "2024*"]),
    "a remark on an origin": wide(labels=[*YEARS[:3], "2024 (est)"]),
    "a remark on the first origin": wide(labels=["2021 (restated)", *YEARS[1:]]),
    "years across 2000": wide(labels=["98", "99", "00", "01"]),
    "titles": "Motor 2024\nPaid as at 31 Dec 2024\nRun on,2025-01-07\n\n" + wide(),
    "a year as title": "2024\n\n" + wide(),
    "a dated corner": wide("Paid at 2024,12,24,36,48"),
    "a two-row header": "Accident,Development (months),,,\n" + wide("Year,12,24,36,48"),
    "a corner under the ages": wide(",12,24,36,48\nAccident year,,,,"),
    "two rows of ages": ",1,2,3,4\n" + wide(),
    "a row of units": wide("AY,12,24,36,48\n,EUR,EUR,EUR,EUR"),
    "margins": "\n,,,\n" + "".join(f",,{line},,\n,,,\n" for line in wide().splitlines()),
    "a blank column": "\n".join(x.replace(",", ",,", 2) for x in wide().splitlines()),
    "totals": wide("AY,12,24,36,48,Total", rows=[f"{row},{k}999" for k, row in enumerate(ROWS, 1)])
    + "Grand Total,1818,1965,1441,730,5954\n",
    "an unlabelled total": wide() + ",1818,1965,1441,730\n",
    "results beside": wide(
        "AY,12,24,36,48,Ult,Latest,IBNR 2024", rows=[f"{row},800,700,100" for row in ROWS]
    ),
    "premium after": wide("AY,12,24,36,48,Premium 2024", rows=[f"{row},900" for row in ROWS]),
    "premium in a two-row header": ",Earned,Age\n"
    + wide("AY,premium,12,24,36,48", rows=[f"900,{row}" for row in ROWS]),
    "premium above the ages": "AY,Premium,Development\n"
    + wide(",,12,24,36,48", rows=[f"900,{row}" for row in ROWS]),
    "remarks beside": wide("AY,12,24,36,48,Note", rows=[f"{row},see 4" for row in ROWS]),
    "factor rows": wide() + "LDF,1.50,1.13,1.04,\n3-yr avg,1.5,1.1,1.0,\nSelected,1.5,1.1,1.0,1\n",
    "factor rows in other words": wide() + "\nf,1.50,1.13,1.04,\n% paid,56%,85%,96%,100%\n",
    "a triangle of factors": wide() + "\nAY,12-24,24-36,36-48\n" + FACTORS,
    "factors under the same ages": wide() + "\nLink ratios\nAY,12,24,36\n" + FACTORS,
    "factors with no header": wide() + "\n" + FACTORS,
    "factors beside": wide("AY,12,24,36,48,,12-24,24-36", rows=[f"{row},,1.5,1.1" for row in ROWS]),
    "a table of results below": wide()
    + "\nAY,Latest,Ultimate\n"
    + "".join(f"{year},700,800\n" for year in YEARS),
    "footnotes": wide() + "\nSource: ledger 2024\n* net of recoveries\n",
    "ages not yet reached": wide("AY,12,24,36,48,60,72"),
    "origins not yet begun": wide() + "2025,,,,\n2026,,,,\n",
    "zeros in origins not yet begun": wide(
        rows=["410,620,700,730", "433,655,741,0", "470,690,0,0", "505,0,0,0"]
    )
    + "2025,0,0,0,0\n",
    **{
        f"{mark} in the future": wide(
            rows=[",".join(cell or mark for cell in row.split(",")) for row in ROWS]
        )
        for mark in (
            "0",
            "0.00",
            "NA",
            "n/a",
            "NaN",
            "-",
            "–",
            "$ -",
            "#N/A",
            "#DIV/0!",
            "NULL",
            " ",
        )
    },
    "by valuation year": wide("AY,2021,2022,2023,2024", rows=BY_DATE),
    "by valuation month": wide("AY,Dec-21,Dec-22,Dec-23,Dec-24", rows=BY_DATE),
    "by American date": wide("AY,12/31/21,12/31/22,12/31/23,12/31/24", rows=BY_DATE),
    "by German date": wide("AJ,31.12.2021,31.12.2022,31.12.2023,31.12.2024", rows=BY_DATE),
    "by serial date": wide("AY,44561,44926,45291,45657", rows=BY_DATE),
    "by New Year's Day": wide("AY,2022-01-01,2023-01-01,2024-01-01,2025-01-01", rows=BY_DATE),
    "by numbered period": wide("origin,1,2,3,4", "1234", BY_DATE),
    "by valuation with zeros": wide(
        "AY,2021,2022,2023,2024",
        rows=[",".join(cell or "0" for cell in row.split(",")) for row in BY_DATE],
    ),
    "by valuation with a year to come": wide("AY,2021,2022,2023,2024,2025", rows=BY_DATE),
    "transposed": transposed(wide("Age,12,24,36,48")),
    "transposed under any corner": transposed(wide(",1,2,3,4")),
    "transposed and numbered": transposed(wide("dev,1,2,3,4", "1234")),
    "transposed in months": transposed(wide(",12,24,36,48", "1234")),
    "transposed by valuation": transposed(wide(",2021,2022,2023,2024", rows=BY_DATE)),
    "transposed with totals": transposed(wide() + "Total,1818,1965,1441,730\n"),
    "a bare grid": "\n".join(ROWS),
    "a bare ragged grid": "\n".join(row.rstrip(",") for row in ROWS),
    "a bare grid under a title": "Paid claims\n" + "\n".join(ROWS),
    "a bare grid upside down": "\n".join(ROWS[::-1]),
    "a bare grid with zeros": "410,620,700,730\n433,655,741,0\n470,690,0,0\n505,0,0,0",
    "ages but no origins": "12,24,36,48\n" + "\n".join(ROWS),
    "V1, V2 but no origins": "V1,V2,V3,V4\n" + "\n".join(ROWS),
    "origins but no ages": wide("").lstrip(),
    "ages with no numbers": wide("AY,first,second,third,fourth"),
    "tabs": wide().replace(",", "\t"),
    "semicolons": wide().replace(",", ";"),
    "a Markdown table": "".join(
        f"| {line.replace(',', ' | ')} |\n"
        for line in wide("AY,1,2,3,4\n---,---,---,---,---").splitlines()
    ),
    "spaces": wide("Accident Year,12,24,36,48").replace(",", " "),
    "aligned": "".join(
        "".join(f"{cell:>14}" for cell in line.split(",")) + "\n"
        for line in wide("Accident Year,2021,2022,2023,2024", rows=BY_DATE).splitlines()
    ),
    "as pandas prints": pd.DataFrame(PAID, YEARS, [12, 24, 36, 48]).to_string(),
    "a declared separator": "sep=;\n" + wide().replace(",", ";"),
    "long": long("origin,dev,paid", lambda i, j, x: f"{2021 + i},{j + 1},{x}"),
    "long in capitals": long("VALUE,LAG,ACCIDENT_YEAR", lambda i, j, x: f"{x},{j},{2021 + i}"),
    "long and numbered": long("origin,dev,value", lambda i, j, x: f"{i + 1},{j + 1},{x}"),
    "long with years as dev": long(
        "development,origin,values", lambda i, j, x: f"{2021 + i + j},{2021 + i},{x}.0"
    ),
    "long with ages and dates": long(
        "AccidentYear,DevelopmentYear,DevelopmentLag,CumPaidLoss,EarnedPremNet,LOB",
        lambda i, j, x: f"{2021 + i},{2021 + i + j},{j + 1},{x},900,auto",
    ),
    "long in German": long(
        "Anfalljahr;Abwicklungsjahr;Zahlungen", lambda i, j, x: f"{2021 + i};{j};{x},00"
    ),
    "long in Finnish": long("vuosi,viive,korvaus", lambda i, j, x: f"{2021 + i},{j},{x}"),
    "long with plain names": long("b,a,c", lambda i, j, x: f"{2021 + i + j}-12-31,{2021 + i},{x}"),
    "long by payment year": long(
        "year,payment year,amount", lambda i, j, x: f"{2021 + i},{2021 + i + j},{x}"
    ),
    "long by first days": long(
        "origin,development,paid", lambda i, j, x: f"{2021 + i}-01-01,{2021 + i + j}-01-01,{x}"
    ),
    "long by last days": long(
        "origin,as at,paid", lambda i, j, x: f"31/12/{2021 + i},31/12/{2021 + i + j},{x}"
    ),
    "long by serial dates": long(
        "origin,valuation,paid",
        lambda i, j, x: f"{2021 + i},{(44561, 44926, 45291, 45657)[i + j]},{x}",
    ),
    "long with an index": long(",AY,age,paid", lambda i, j, x: f"{4 * i + j},{2021 + i},{j},{x}"),
    "long with no header": long("", lambda i, j, x: f"{2021 + i},{12 * j + 12},{x}").lstrip(),
    "long with merged origins": long(
        "AY,age,paid", lambda i, j, x: f"{'' if j else 2021 + i},{j},{x}"
    ),
    "long with titles and totals": "Motor,2024\n\n"
    + long("AY,age,paid\nyear,months,EUR", lambda i, j, x: f"{2021 + i},{12 * j + 12},{x}")
    + ",,\nTotal,,5954\n(10 rows affected)\n",
    "long with zeros to come": "AY,age,paid\n"
    + "".join(f"{2021 + i},{j},{np.nan_to_num(PAID[i, j])}\n" for i, j in np.ndindex(4, 4)),
}


@pytest.mark.parametrize("name", SAME)
def test_every_way_of_keeping_a_triangle_reads_the_same(name):
    tri = read(SAME[name])
    np.testing.assert_array_equal(tri.cumulative, PAID)
    assert (tri.status == "future").to_numpy().sum() == 6
    assert (tri.grain, tri.dev_grain) == ("Y", "Y")


PERIODS = {
    "AY2021|AY2022|AY2023|AY2024": ("Y", 2024),
    "AY21|AY22|AY23|AY24": ("Y", 2024),
    "2021年|2022年|2023年|2024年": ("Y", 2024),
    "2009/10|2010/11|2011/12|2012/13": ("Y", "2012/13"),
    "2009-10|2010-11|2011-12|2012-13": ("Y", "2012/13"),
    "2009-2010|2010-2011|2011-2012|2012-2013": ("Y", "2012/13"),
    "09/10|10/11|11/12|12/13": ("Y", "2012/13"),
    "01/04/2021|01/04/2022|01/04/2023|01/04/2024": ("Y", "2024/25"),
    "2023H2|2024H1|2024H2|2025H1": ("H", "2025H1"),
    "S2 2023|S1 2024|S2 2024|S1 2025": ("H", "2025H1"),
    "2023Q3|2023Q4|2024Q1|2024Q2": ("Q", "2024Q2"),
    "Q3 2023|Q4 2023|Q1 2024|Q2 2024": ("Q", "2024Q2"),
    "3Q23|4Q23|1Q24|2Q24": ("Q", "2024Q2"),
    "T3-2023|T4-2023|T1-2024|T2-2024": ("Q", "2024Q2"),
    "20233|20234|20241|20242": ("Q", "2024Q2"),
    "2023.3|2023.4|2024.1|2024.2": ("Q", "2024Q2"),
    "2023-3|2023-4|2024-1|2024-2": ("Q", "2024Q2"),
    "Sep-23|Dec-23|Mar-24|Jun-24": ("Q", "2024Q2"),
    "2023-07|2023-10|2024-01|2024-04": ("Q", "2024Q2"),
    "7/1/2023|10/1/2023|1/1/2024|4/1/2024": ("Q", "2024Q2"),
    "30/09/2023|31/12/2023|31/03/2024|30/06/2024": ("Q", "2024Q2"),
    "2011-11|2011-12|2012-01|2012-02": ("M", "2012-02"),
    "201111|201112|201201|201202": ("M", "2012-02"),
    "2011M11|2011M12|2012M01|2012M02": ("M", "2012-02"),
    "11/2011|12/2011|01/2012|02/2012": ("M", "2012-02"),
    "11.2011|12.2011|01.2012|02.2012": ("M", "2012-02"),
    "Nov-19|Dec-19|Jan-20|Feb-20": ("M", "2020-02"),
    "nov. 2019|déc. 2019|janv. 2020|févr. 2020": ("M", "2020-02"),
    "März 2020|April 2020|Mai 2020|Juni 2020": ("M", "2020-06"),
    "43770|43800|43831|43862": ("M", "2020-02"),
}


@pytest.mark.parametrize("labels", PERIODS)
@pytest.mark.parametrize("form", ["wide", "transposed", "long", "valuation"])
def test_origin_labels_give_the_order_the_grain_and_the_calendar(labels, form):
    names = labels.split("|")
    shuffled = [2, 0, 3, 1]
    text = wide(",1,2,3,4", [names[k] for k in shuffled], [ROWS[k] for k in shuffled])
    tri = read(
        {
            "wide": text,
            "transposed": transposed(text),
            "long": long("origin,dev,paid", lambda i, j, x: f"{names[i]},{j},{x}"),
            "valuation": wide(",".join(["", *names]), names, BY_DATE),
        }[form]
    )
    np.testing.assert_array_equal(tri.cumulative, PAID)
    assert (tri.grain, tri.dev_grain) == (PERIODS[labels][0],) * 2
    assert str(tri.calendars[-1]) == str(PERIODS[labels][1])


@pytest.mark.parametrize(
    "text",
    [
        wide("Year,Quarter,3,6,9,12", ["2023,Q3", ",Q4", "2024,Q1", ",Q2"]),
        wide("Year,Quarter,3,6,9,12", ["2023,3", "2023,4", "2024,1", "2024,2"]),
        wide(",2023,,2024,\n,Q3,Q4,Q1,Q2", ["2023Q3", "2023Q4", "2024Q1", "2024Q2"], BY_DATE),
        long(
            "Accident Year,Accident Quarter,Lag,Paid",
            lambda i, j, x: f"{2023 + i // 2},{(i + 2) % 4 + 1},{j},{x}",
        ),
    ],
)
def test_quarters_are_joined_to_the_years_that_head_them(text):
    tri = read(text)
    np.testing.assert_array_equal(tri.cumulative, PAID)
    assert str(tri.calendars[-1]) == "2024Q2"


def test_fiscal_years_end_at_their_valuations():
    labels = ["FY2021", "FY2022", "FY2023", "FY2024"]
    tri = read(wide(",2021-03-31,2022-03-31,2023-03-31,2024-03-31", labels, BY_DATE))
    assert tri.ages.tolist() == [12, 24, 36, 48]
    assert read(wide(labels=labels), year_end=3).as_of("2023-03-31").shape == (3, 3)


LONG = SAME["long"]
REFUSED = {
    "text": (wide().replace("655", "abc"), "line 3, column 3.*'abc'"),
    "a percentage": (wide().replace("655", "65%"), "line 3, column 3"),
    "infinity": (wide().replace("655", "inf"), "line 3, column 3"),
    "an error in the past": (wide().replace("655", "#REF!"), "line 3, column 3.*missing='unknown'"),
    "errors as the newest diagonal": (
        wide(rows=["410,620,700,#N/A", "433,655,#N/A,", "470,#N/A,,", "#N/A,,,"]),
        "line 2, column 5.*#N/A",
    ),
    "an origin twice": (
        wide(labels=["2021", "2022", "2022", "2024"]),
        "line 4, column 1.*same period",
    ),
    "an origin spelt twice": (
        wide(labels=["2021", "2022", "AY2022", "2024"]),
        "line 4.*same period",
    ),
    "an age twice": (wide("AY,12,24,24,48"), "line 1, column 4.*same period"),
    "a mistyped year": (wide(labels=["2021", "20229", "2023", "2024"]), "line 3, column 1.*20229"),
    "a mistyped last year": (wide(labels=[*YEARS[:3], "2204"]), "line 5, column 1.*2204"),
    "a letter in the last year": (wide(labels=[*YEARS[:3], "2O24"]), "line 5, column 1.*2O24"),
    "a letter in the first year": (wide(labels=["2O21", *YEARS[1:]]), "line 2, column 1.*2O21"),
    "an unlabelled row": (wide(labels=["2021", "", "2023", "2024"]), "line 3, column 1.*no label"),
    "an unlabelled last row": (wide(labels=[*YEARS[:3], ""]), "line 5, column 1.*no label"),
    "an unlabelled first row": (wide(labels=["", *YEARS[1:]]), "line 2, column 1.*no label"),
    "an unlabelled age": (wide("AY,12,24,,48"), "column 4.*no heading"),
    "an unlabelled last age": (wide("AY,12,24,36"), "column 5.*no heading"),
    "a word for the first age": (wide("AY,twelve,24,36,48"), "column 2.*twelve"),
    "uneven ages": (wide("AY,3,12,24,60"), "not evenly spaced|jump"),
    "two blocks": (
        "Paid\n" + wide() + "\nIncurred\n" + wide(),
        r"A2:E6 \(Paid\); A9:E13.*cell_range=",
    ),
    "two blocks with no gap": (wide() + wide(), "A1:E5; A6:E10"),
    "two blocks under one header": (wide() + wide("").lstrip(), "A1:E5; A6:E9"),
    "two blocks side by side": (
        "".join(f"{line},,{line}\n" for line in wide().splitlines()),
        "A1:E5; G1:K5",
    ),
    "two blocks with one column of origins": (
        wide("AY,12,24,36,48,12,24,36,48", rows=[f"{row},{row}" for row in ROWS]),
        "2 blocks",
    ),
    "a total under unlabelled rows": (
        "12,24,36,48\n" + "\n".join(ROWS) + "\n1818,1965,1441,730",
        "line 6.*longer",
    ),
    "dates over unlabelled rows": ("2021,2022,2023,2024\n" + "\n".join(BY_DATE), "no labels"),
    "two segments": ("Line,AY,12,24\nA,2023,1,2\nA,2024,3,\nB,2023,4,5\nB,2024,6,", "2 blocks"),
    "a square with no labels": ("5,9\n7,8\n20,90", "layout='grid'"),
    "an amount before its origin": (wide("AY,2021,2022,2023,2024"), "line 3, column 2.*before"),
    "a part year beside the lags": (
        long(
            "AY,lag,valuation,paid",
            lambda i, j, x: (
                f"{2021 + i},{j},{2021 + i + j}-{'09-30' if i + j == 3 else '12-31'},{x}"
            ),
        ),
        "2024-09-30",
    ),
    "a duplicate": (LONG + "2022,2,1\n", "line 12, column 3.*twice.*line 7"),
    "text in a long table": (LONG.replace("655", "n.k."), "line 7, column 3.*'n.k.'"),
    "a blank origin": (LONG.replace("2022,2", ",2"), "line 7, column 1.*blank"),
    "a mistyped year in a long table": (
        LONG.replace("2022,2", "20222,2"),
        "line 7, column 1.*20222",
    ),
    "an unquoted comma": (LONG.replace("655", "1,655"), "line 7, column 4.*quotes"),
    "two columns of amounts": (
        long("AY,lag,paid,incurred", lambda i, j, x: f"{2021 + i},{j},{x},{2 * x}"),
        "'paid', 'incurred'.*value=",
    ),
    "an open quote": (wide().replace("433", '"433'), "line 3.*quotation"),
    "nothing": ("\n \n", "empty"),
    "prose": ("Dear all,\nthe triangle is attached.\n", "no amounts"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_could_be_misread_is_refused_with_its_place(name):
    text, message = REFUSED[name]
    with pytest.raises(tg.DataError, match=message):
        read(text)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize(
    "text",
    [
        wide("AY,2021-12-31,2022-12-31,2023-12-31,30/09/2024", rows=BY_DATE),
        long("AY,age,paid", lambda i, j, x: f"{2021 + i},{12 * j + 12 - 3 * (i + j == 3)},{x}"),
    ],
)
def test_a_part_year_is_read_at_its_own_date_or_dropped(text):
    assert read(text).latest.tolist() == [730, 741, 690, 505]
    assert read(text).ages.tolist() == [9, 21, 33, 45]
    tri = read(text, as_of="2023-12-31")
    assert tri.latest.tolist() == [700, 655, 470]
    assert tri.shape == (3, 3)


def test_a_range_picks_one_of_several_blocks():
    text = wide().replace("410", "1") + "\n" + wide()
    np.testing.assert_array_equal(read(text, cell_range="A7:E11").cumulative, PAID)


@pytest.mark.parametrize("label", ["Prior", "2020 & prior", "<2021", "Vorjahre"])
def test_a_row_for_all_earlier_years_is_left_out_only_on_purpose(label):
    row = f"{label},9000,9100,9150,9160"
    for text in (
        wide(f"AY,12,24,36,48\n{row}"),
        transposed(wide(f"AY,12,24,36,48\n{row}")),
        wide() + row,
    ):
        with pytest.raises(tg.DataError, match=r"missing from the total.*without_prior=True"):
            read(text)
        np.testing.assert_array_equal(read(text, without_prior=True).cumulative, PAID)


@pytest.mark.parametrize("row", ["Prior,0,0,0,0", "Prior selected,1.5,1.1,1.04,1"])
def test_a_prior_row_with_no_claims_in_it_is_set_aside(row):
    np.testing.assert_array_equal(read(wide() + row).cumulative, PAID)


@pytest.mark.parametrize("turn", [str, transposed])
def test_premiums_are_offered_and_attached_only_when_named(turn):
    rows = [f"{900 + k},{row}" for k, row in enumerate(ROWS)]
    text = turn(wide("AY,Earned Premium,12,24,36,48", YEARS[::-1], rows[::-1]))
    assert read(text).exposure is None
    assert "exposure='Earned Premium'" in str(read(text).source)
    assert read(text, exposure="earned_premium").exposure.tolist() == [900, 901, 902, 903]
    with pytest.raises(tg.DataError, match="Earned Premium"):
        read(text, exposure="payroll")


def test_a_corner_that_names_only_the_ages_needs_a_layout_for_increments():
    text = wide("Development,1,2,3,4", "1234")
    with pytest.raises(tg.DataError, match="layout='transposed'"):
        read(text, cumulative=False)
    np.testing.assert_array_equal(read(text, False, layout="wide").incremental, PAID)
    np.testing.assert_array_equal(read(text, False, layout="transposed").incremental, PAID.T)


@pytest.mark.parametrize("future", ["", "0", "-"])
def test_zeros_on_the_latest_diagonal_stay_data(future):
    rows = ["5,3,0,0", "6,0,2,_", "7,0,_,_", "0,_,_,_"]
    tri = read(wide(rows=rows).replace("_", future), cumulative=False)
    assert tri.latest.tolist() == [8, 8, 7, 0]
    assert (tri.status == "observed").to_numpy().sum() == 10


def test_a_square_whose_payments_die_away_has_no_future():
    rows = ["5,3,1,0", "6,4,2,1", "7,2,0,0", "8,3,1,0"]
    assert (read(wide(rows=rows), cumulative=False).status == "observed").all(axis=None)


def test_zeros_can_be_declared_data():
    assert read(SAME["0 in the future"], zeros="data").latest.tolist() == [730, 0, 0, 0]


def test_a_dash_in_the_past_is_nil_unless_it_breaks_a_cumulative_row():
    text = wide().replace("655", "-")
    assert read(text, cumulative=False).incremental.loc[2022, 24] == 0
    with pytest.warns(tg.TriangleWarning, match=r"origin 2022, age 24.*dash='zero'"):
        assert np.isnan(read(text).cumulative.loc[2022, 24])
    assert read(text, dash="zero").cumulative.loc[2022, 24] == 0


def test_a_stray_number_in_the_future_is_refused():
    with pytest.raises(tg.DataError, match=r"only at .origin 2023, age 36"):
        read(wide().replace("690,,", "690,1,"))


def test_rows_that_repeat_their_last_amount_end_at_the_last_diagonal_that_moves():
    rows = ["410,620,700,730", "433,655,741,741", "470,690,690,690", "505,505,505,505"]
    np.testing.assert_array_equal(read(wide(rows=rows)).cumulative, PAID)
    assert read(wide(rows=rows), zeros="data").cumulative.notna().all(axis=None)
    np.testing.assert_array_equal(read(wide(rows=rows), as_of="2024").cumulative, PAID)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(PAID),
        pd.DataFrame(PAID, range(2021, 2025), [12, 24, 36, 48]),
        pd.DataFrame(PAID, pd.period_range("2021", periods=4, freq="Y"), [1, 2, 3, 4]).T,
        pd.DataFrame(PAID, YEARS, pd.MultiIndex.from_product([["paid"], [1, 2, 3, 4]])),
        pd.read_csv(io.StringIO(wide())).convert_dtypes(),
        pd.read_csv(io.StringIO(SAME["a two-row header"])),
        pd.read_csv(io.StringIO(SAME["premium after"]), header=None),
        pd.read_csv(io.StringIO(LONG)),
        pd.read_csv(io.StringIO(LONG)).set_index(["origin", "dev"]),
        pd.read_csv(io.StringIO(SAME["long by first days"]), parse_dates=[0, 1]),
    ],
)
def test_a_dataframe_is_read_like_a_file(frame):
    np.testing.assert_array_equal(tg.read_triangle(frame, cumulative=True).cumulative, PAID)


def test_a_title_dated_inside_a_last_period_that_looks_whole_needs_a_word_more():
    text = "Paid as at 30 September 2024\n" + wide()
    with pytest.raises(tg.DataError, match=r"valued_at='2024-09-30'.*year_end=9"):
        read(text)
    assert read(text, valued_at="2024-09-30").ages[0] == 9
    np.testing.assert_array_equal(read(text, valued_at="2024-12-31").cumulative, PAID)
    assert read(text, year_end=9).shape == (4, 4)
    assert read(text.replace("12,24,36,48", "9,21,33,45")).shape == (4, 4)


@pytest.mark.parametrize("size", [2000, 45000])
def test_amounts_the_size_of_years_or_serial_dates_stay_amounts(size):
    text = long(
        "uw_year,dev_month,paid_to_date", lambda i, j, x: f"{2021 + i},{12 * j + 12},{size + i + j}"
    )
    assert read(text).latest.tolist() == [size + 3] * 4


def test_small_counts_under_no_header_are_not_taken_for_ages():
    assert read("2022,1,2,3\n2023,2,4\n2024,3").latest.tolist() == [3, 4, 3]


def test_ages_named_for_months_or_quarters_are_not_joined_to_the_origins():
    monthly = read("UW,Month 1,Month 2,Month 3\nJan 2024,1,2,3\nFeb 2024,4,5,\nMar 2024,6,,")
    assert monthly.latest.to_dict() == {"Jan 2024": 3, "Feb 2024": 5, "Mar 2024": 6}
    mixed = read("AY,Q1,Q2,Q3,Q4,Q5,Q6,Q7,Q8\n2023,1,2,3,4,5,6,7,8\n2024,1,2,3,4,,,,")
    assert (mixed.grain, mixed.dev_grain, mixed.latest.tolist()) == ("Y", "Q", [8, 4])


def test_a_last_diagonal_of_nothing_but_zeros_is_pointed_out():
    text = wide(rows=["5,3,2,0", "6,4,0,0", "7,0,0,0", "0,0,0,0"])
    with pytest.warns(tg.TriangleWarning, match="zeros='future'"):
        assert read(text, cumulative=False).shape == (4, 4)
    assert read(text, cumulative=False, zeros="future").shape == (3, 3)
    assert read(text, cumulative=False, as_of=2024).shape == (4, 4)


def test_serial_origins_are_shown_as_dates():
    tri = read(wide(labels=["44197", "44562", "44927", "45292"]))
    assert tri.origins.tolist() == [pd.Timestamp(year) for year in YEARS]


@pytest.mark.parametrize("turn", [str, transposed])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("spoilt", [0, -1])
@pytest.mark.parametrize(
    ("labels", "rows"), [(["12", "24", "36", "48"], ROWS), ("0123", ROWS), (YEARS, BY_DATE)]
)
def test_amounts_under_a_spoilt_label_at_either_end_are_not_set_aside(
    labels, rows, spoilt, order, turn
):
    labels = list(labels)
    labels[spoilt] = "#REF!"
    rows = [",".join(row.split(",")[::order]) for row in rows]
    with pytest.raises(tg.DataError, match="#REF!"):
        read(turn(wide(",".join(["AY", *labels[::order]]), rows=rows)))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("spoilt", [0, -1])
def test_an_origin_with_a_spoilt_label_at_either_end_is_not_set_aside(spoilt, order):
    labels = list(YEARS)
    labels[spoilt] = "#REF!"
    with pytest.raises(tg.DataError, match="#REF!"):
        read(wide(labels=labels[::order], rows=ROWS[::order]))


def test_per_cent_with_no_sign_or_title_is_warned_of():
    rows = ["21.5,50.2,66.1,71.3,72.4", "23.1,55.0,70.9,76.2,", "19.8,47.7,64.0,,", "22.6,52.3,,,"]
    text = wide("AY,12,24,36,48,60", ["2020", *YEARS], [*rows, "24.9,,,,"])
    with pytest.warns(tg.TriangleWarning, match="may be ratios"):
        read(text)
    assert read("Paid claims in millions\n" + text).latest.sum() == pytest.approx(289.8)


@pytest.mark.parametrize(
    ("header", "rest"), [("Year,Age", ""), ("Year,Age,Paid", ","), ("Year,Age,Line", ",Motor")]
)
def test_a_long_table_without_amounts_is_refused_as_such(header, rest):
    with pytest.raises(tg.DataError, match=r"no column of amounts .*'Year' and 'Age'"):
        read(long(header, lambda i, j, _: f"{YEARS[i]},{12 * j + 12}{rest}"))
