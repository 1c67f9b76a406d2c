"""A file has one notation. It gives the book that was meant, or a refusal that names the cells."""

import csv
import datetime
import io
import itertools

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mlmc_dist as md

ASIAN = {"kind": "asian", "right": "call", "strike": "100", "maturity": "1", "monitoring": "1"}
BARRIER = {"kind": "barrier", "barrier": "90 120", "knock": "double-out"}
DELIMITERS = ",;\t|"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("notation") / "trades.csv"

    def read(rows, delimiter):
        text, columns = io.StringIO(), {key: None for row in rows for key in row}
        writer = csv.DictWriter(text, columns, delimiter=delimiter)
        writer.writeheader()
        writer.writerows(rows)
        path.write_text(text.getvalue())
        return md.Book(trades=path)

    return read


@pytest.mark.parametrize("delimiter", DELIMITERS)
@pytest.mark.parametrize(
    ("rows", "meant"),
    [
        ([{"strike": "4 500", "past_fixings": "4 480|4 520"}], {"past_fixings": (4480, 4520)}),
        ([{"past_fixings": "4 480,5|4 520"}], {"past_fixings": (4480.5, 4520)}),
        ([{"past_fixings": "95 250|96 100"}], {"past_fixings": (95250, 96100)}),
        ([{"strike": "4 500", "past_fixings": "4 480"}], {"past_fixings": (4480,)}),
        ([{"past_fixings": "98 101 102"}], {"past_fixings": (98, 101, 102)}),
        ([{"past_fixings": "98 101 102", "quantity": "1 000"}], {"past_fixings": (98, 101, 102)}),
        ([{"past_fixings": "92, 99"}], {"past_fixings": (92, 99)}),
        ([{"past_fixings": "92,99", "maturity": "0,5"}], {"past_fixings": (92.99,)}),
        ([{"past_fixings": "4.480|4.520", "maturity": "0,5"}], {"past_fixings": (4480, 4520)}),
        ([{"strike": "4.250", "past_fixings": "4480,5|4520"}], {"strike": 4250}),
        ([{"strike": "4,250"}, {"maturity": "0.5"}], {"strike": 4250}),
        ([{"strike": "4.250", "maturity": "18.06.2027"}, {"maturity": "0.5"}], {"strike": 4.25}),
        ([{"strike": "100.000", "maturity": "1.250"}], {"strike": 100, "maturity": 1.25}),
        ([BARRIER | {"quantity": "(1 500)"}], {"barrier": (90, 120), "quantity": -1500}),
        ([BARRIER | {"barrier": "4 200", "knock": "down-out"}], {"barrier": 4200}),
        ([{"maturity": "1.2027"}, {"maturity": "0.7534"}], {"maturity": 1.2027}),
        (
            [{"maturity": "03.04.2027"}, {"maturity": "18/12/2027"}],
            {"maturity": datetime.date(2027, 4, 3)},
        ),
    ],
)
def test_the_other_cells_decide(read, rows, meant, delimiter):
    trade = read([ASIAN | row for row in rows], delimiter).trades[0]
    assert {key: trade[key] for key in meant} == meant


@pytest.mark.parametrize("delimiter", DELIMITERS)
@pytest.mark.parametrize(
    ("rows", "named"),
    [
        ([{"quantity": "2.000", "strike": "4.250", "maturity": "18.06.2027"}], []),
        ([{"past_fixings": "92,99", "maturity": "0.5"}], []),
        ([{"quantity": "2.000"}], []),
        ([{"quantity": "12.345"}], []),
        ([{"monitoring": "1.000"}], []),
        ([{"maturity": "46,739"}], []),
        ([{"past_fixings": "92,99"}], []),
        ([{"past_fixings": "100,101,102"}], []),
        ([{"past_fixings": "98,101.5"}], []),
        ([{"monitoring": "[1,2]"}], []),
        ([{"past_fixings": "4 480"}], []),
        ([{"past_fixings": "4 480 4 520"}], []),
        ([{"past_fixings": "1 000 891"}], []),
        ([{"strike": "95 000", "past_fixings": "95 250"}], []),
        ([{"strike": "100.5"}, {"strike": "99,5"}], []),
        ([{"maturity": "12/18/2027"}, {"maturity": "03.04.2027"}], []),
        ([{"maturity": "18.12.2027"}, {"maturity": "03/04/2027"}], []),
        ([{"maturity": "12/18/2027"}, {"maturity": "18/12/2027"}], []),
        ([{"maturity": "12.2027"}], ["a month and a year"]),
        ([{"maturity": "12,2027"}], ["a month and a year"]),
        ([{"monitoring": "03.2027|06.2027"}], ["a month and a year"]),
        ([{"monitoring": "46739"}], ["a spreadsheet's date"]),
    ],
)
def test_a_conflict_or_a_lack_of_evidence_names_the_cells(read, rows, named, delimiter):
    with pytest.raises(md.JobError) as refusal:
        read([ASIAN | row for row in rows], delimiter)
    for words in [*named, *(f'"{cell}"' for row in rows for cell in row.values())]:
        assert words in str(refusal.value)


def at_spot(book, spot):
    model = md.GBM(spot=spot, rate=0.03, volatility=0.25)
    return md.Job(as_of="2026-12-21", model=model, contract=book, method={"rmse": 1})


@pytest.mark.parametrize("delimiter", ",\t|")
@pytest.mark.parametrize(
    ("cell", "spot", "meant"),
    [("4.250", 4, (4.25,)), ("9|1.010", 9, (9, 1.01)), ("45 100", 45, (45, 100))],
)
def test_the_spot_decides_for_a_price_where_no_cell_does(read, cell, spot, meant, delimiter):
    book = read([ASIAN | {"past_fixings": cell}], delimiter)
    assert at_spot(book, spot).contract.trades[0]["past_fixings"] == meant
    with pytest.raises(md.JobError, match=f"row 2 .*past_fixings .* a spot of {spot}000"):
        at_spot(book, 1000 * spot)


MARKS = [(x, between) for x in ".," for between in ("", ".", ",", " ", "\xa0", "'") if between != x]
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y"]
DAYS = st.dates(datetime.date(2027, 1, 1), datetime.date(2029, 1, 1))
SPOT = st.shared(st.sampled_from([1.2, 100, 990, 4500, 95_000]))


@st.composite
def trades(draw):
    spot, digits = draw(SPOT), draw(st.integers(0, 3))
    prices = st.floats(0.9 * spot, 1.1 * spot).map(lambda x: round(x, digits))
    trade = {
        "quantity": draw(st.sampled_from([1, -40, 2000, 1.125, -12_345, 3_000_000])),
        "right": "put",
        "strike": draw(prices),
        "maturity": draw(DAYS | st.sampled_from([3, 2.5, 2.125])),
    }
    asian = {"kind": "asian", "past_fixings": draw(st.lists(prices, min_size=1, max_size=3))}
    asian["monitoring"] = 12
    if draw(st.booleans()):
        asian["monitoring"] = sorted(draw(st.sets(DAYS, min_size=1, max_size=2)))
        asian["maturity"] = asian["monitoring"][-1]
    single = {"kind": "barrier", "knock": "up-in", "barrier": draw(prices)}
    double = {"kind": "barrier", "knock": "double-in", "barrier": [draw(prices), 2 * spot]}
    return trade | draw(st.sampled_from([asian, asian, single, double]))


def written(value, marks, dates, between):
    if isinstance(value, list):
        return between.join(written(one, marks, dates, between) for one in value)
    if isinstance(value, datetime.date):
        return value.strftime(dates)
    if isinstance(value, str):
        return value
    return f"{value:,}".removesuffix(".0").translate(dict(zip(map(ord, ".,"), marks, strict=True)))


@settings(max_examples=12, phases=[Phase.generate])  # shrinking takes minutes
@given(st.lists(trades(), min_size=1, max_size=3), SPOT, st.permutations(DATES), st.booleans())
def test_any_notation_gives_the_clean_book_or_a_refusal(read, book, spot, orders, by_spaces):
    """With cells that show the decimal mark, the thousands and the order, it gives the book."""
    telling = book[0] | {"quantity": 12_345.5, "maturity": datetime.date(2029, 6, 18)}
    between = " " if by_spaces else "|"
    for meant in (book, [*book, telling]):
        clean = at_spot(md.Book(trades=meant), spot).contract
        mixes = zip(itertools.product(DELIMITERS, MARKS), itertools.cycle(orders))
        for (delimiter, marks), dates in mixes:
            rows = [{k: written(x, marks, dates, between) for k, x in t.items()} for t in meant]
            try:
                found, refusal = at_spot(read(rows, delimiter), spot).contract, ""
            except md.JobError as error:
                found, refusal = clean, str(error)
            assert found == clean
            # 95 250 or 95,250 may be one price or two, whatever the other cells are.
            in_list = "column past_fixings" in refusal or (by_spaces and marks[1] == " ")
            assert not refusal or meant is book or in_list
