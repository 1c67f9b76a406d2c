"""Trades as spreadsheets save them give the clean book, or a message that names the cell."""

import datetime
import io
import re

import numpy as np
import pandas as pd
import pytest

import mlmc_dist as md
from mlmc_dist.job.book.files import MOST_TRADES
from mlmc_dist.job.loading import load_job

CLEAN = """\
id,quantity,asset,kind,right,strike,maturity,barrier,knock
007,1500,Société A,european,call,100.5,2027-06-18,,
=1+1,-2.25,B,barrier,put,1040,0.5,30.5|1050,double-out
"""
TRADES = [
    {"id": "007", "quantity": 1500, "asset": "Société A", "kind": "european", "right": "call"}
    | {"strike": 100.5, "maturity": datetime.date(2027, 6, 18)},
    {"id": "=1+1", "quantity": -2.25, "asset": "B", "kind": "barrier", "right": "put"}
    | {"strike": 1040, "maturity": 0.5, "barrier": [30.5, 1050], "knock": "double-out"},
]
HEADER, _, BODY = CLEAN.partition("\n")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MODEL = md.GBM(names=["Société A", "B"], spot=[100, 40], rate=0, volatility=0.2)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "trades.csv").write_bytes(text.encode(encoding))
        book = md.Book(trades=path)
        md.Job(as_of="2026-12-21", model=MODEL, contract=book, method={"rmse": 1})
        return book

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("text", [CLEAN, CLEAN.replace(",", "\t"), GERMAN], ids=list(",t;"))
def test_encodings_and_delimiters(read, text, encoding):
    assert read(text.replace("\n", "\r\n"), encoding) == md.Book(trades=TRADES)


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER.title().replace(',', ', ')}\n{BODY}",
        f"Equity book; of which kind, 2026\n\n,,,\n{HEADER}\n\n{BODY},,,,\n \n",
        f"sep=;\n{GERMAN}",
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("|", " "),
        CLEAN.replace("é", "e\u0301").replace(" A", "\xa0A"),
        CLEAN.replace("1500", "1 500").replace("1050", "1\xa0050").replace("-2.25", "(2.25)"),
        CLEAN.replace("1040", '"1,040.00"').replace("06-18", "06-18 00:00:00"),
        CLEAN.replace("2027-06-18", "6/18/2027"),
        CLEAN.replace("2027-06-18", "18-Jun-2027"),
        GERMAN.replace("2027-06-18", "18.06.2027").replace("1500", "1.500,0"),
        CLEAN.replace("1500", '"1,500"'),
        GERMAN.replace("1500", "1.500"),
        GERMAN.replace("-2,25", "-2,250"),
        CLEAN.replace(",0.5,", ",5.00E-01,"),
        GERMAN.replace(";0,5;", ";5,0e-1;"),
    ],
)
def test_other_habits(read, text):
    assert read(text) == md.Book(trades=TRADES)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("100.5", "95%"), "row 2: column strike .* a percentage"),
        (CLEAN.replace("30.5|1050", "80%|120%"), "row 3: column barrier .* a percentage"),
        ("kind;strike;maturity\nforward;1,250;1", 'row 2: column strike is "1,250", which is amb'),
        ("kind;strike;maturity\nforward;1.250;1", 'row 2: column strike is "1.250", which is amb'),
        (CLEAN.replace("2027-06-18", "03/04/2027"), "row 2 .*column maturity .* day first"),
        (CLEAN.replace("=1+1", "007"), 'row 3 .id "007".: column id repeats that of row 2'),
        (CLEAN.replace("=1+1", ""), "row 3: column id is empty"),
        (f"Title\n\n{CLEAN}".replace(",B,", ",BB,"), 'row 5 .*column asset is "BB".*mean B?'),
        (CLEAN.replace(",B,", ",,"), "row 3 .*column asset is missing"),
        (CLEAN.replace("strike", "strik"), 'row 1: column 6 is "strik".*Did you mean strike'),
        (CLEAN.replace("knock", "Strike"), 'row 1: column 9 is "Strike", as is column 6'),
        (CLEAN.replace("100.5", "100,5"), "row 2 .*column barrier"),
        (CLEAN.replace("double-out", "double-out,1"), 'row 3: column 10 is "1", under no header'),
        (CLEAN.replace("2027-06-18", "2020-06-18"), "row 2 .*column maturity .* before as_of"),
        (CLEAN.replace("european", "book"), "row 2 .*a book cannot hold one"),
        ('kind,maturity,strike,id\nforward,1,1,"a\nforward,1,2,b', "row 2: .* never closed"),
        (",kind,strike,maturity\n-50,forward,1,1", 'row 2: column 1 is "-50", under no header'),
        (CLEAN.replace("2027-06-18", "46739"), "row 2 .* a spreadsheet's date, 2027-12-18"),
        (HEADER, "has no trades"),
        (BODY, "has no header"),
        ("PK\x03\x04", "is a workbook"),
    ],
)
def test_a_refusal_names_the_row_and_the_column(read, text, words):
    with pytest.raises(md.JobError, match=f"trades.csv.*{words}"):
        read(text)


@pytest.mark.parametrize(("name", "page"), [("Газпром", "cp1251"), ("贵州茅台", "gbk")])
def test_another_alphabets_code_page_is_not_misread(read, name, page):
    with pytest.raises(md.JobError, match=r"row 2: column asset .* UTF-8"):
        read(CLEAN.replace("Société A", name), page)


def test_too_many_trades_are_refused_before_any_is_read(read):
    with pytest.raises(md.JobError, match="more than 100,000 trades"):
        read("kind,maturity\n" + "nonsense,1\n" * (MOST_TRADES + 1))


def test_a_data_frame_is_read_like_the_file():
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str})
    for given in (frame, frame.set_index("id"), pd.DataFrame(TRADES)):
        assert md.Book(trades=given) == md.Book(trades=TRADES)


def test_contracts_alone_go_by_their_numbers():
    forward = md.Forward(strike=1, maturity=1)
    book = md.Book(trades=[forward, {"quantity": 2, "contract": forward}])
    assert [(trade["id"], trade["quantity"]) for trade in book.trades] == [("1", 1), ("2", 2)]


def test_the_file_lies_beside_the_job_and_the_store_keeps_its_trades(tmp_path):
    (tmp_path / "forwards.csv").write_text("kind,strike,maturity\nforward,90,1")
    (tmp_path / "job.toml").write_text(
        'model = {kind = "gbm", spot = 100, rate = 0, volatility = 0.2}\n'
        'contract = {kind = "book", trades = "forwards.csv"}\nmethod = {rmse = 1}'
    )
    job = load_job(tmp_path / "job.toml")
    assert job.stored()["contract"]["trades"][0]["strike"] == 90
    assert md.Job(**job.stored()) == job


FRAME = pd.DataFrame(
    [
        {"id": "a", "quantity": 3, "asset": 1, "kind": "asian", "right": "call", "strike": 99.5}
        | {"maturity": pd.Timestamp("2027-06-18"), "monitoring": 12},
        {"id": "b", "quantity": -1, "asset": 2, "kind": "barrier", "right": "put", "strike": 40}
        | {"maturity": pd.Timestamp("2027-09-17"), "barrier": [30, 120], "knock": "double-out"},
        {"id": "c", "quantity": 2, "kind": "forward", "strike": 1.125, "underlying": "basket"}
        | {"maturity": pd.Timestamp("2027-12-17"), "weights": (0.5, 1.25)},
        {"id": "d", "quantity": 1, "asset": 1, "kind": "asian", "right": "put", "monitoring": 0}
        | {"maturity": pd.Timestamp("2027-03-19"), "past_fixings": np.array([98.0, 101.0, 99.5])},
    ]
)
DAYS = pd.to_datetime(["2027-01-15", "2027-02-19"])


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.iloc[[3, 1]],
        FRAME.reindex(range(6)),
        FRAME.convert_dtypes(),
        FRAME.set_axis(pd.MultiIndex.from_product([["x", "y"], [0, 1]])),
        FRAME.assign(maturity=FRAME["maturity"].dt.tz_localize("Europe/Paris")),
        FRAME.assign(maturity=pd.to_timedelta([182, 182.5, 365, 1], "D")),
        FRAME[2:3].assign(asset=[["Société A", "B"]]),
        FRAME[:1].assign(monitoring=[list(DAYS)]),
        FRAME[:1].assign(monitoring=[list(DAYS.date)]),
        FRAME[:1].assign(monitoring=[["2027-01-15", "2027-02-19"]]),
        FRAME[:1].assign(monitoring=[list(np.array([0.25, 0.375]))]),
    ],
    ids=range(12),
)
def test_what_pandas_gives_by_default_is_the_frames_book(frame, tmp_path):
    frame.to_csv(path := tmp_path / "trades.csv")
    again = pd.read_csv(path, index_col=[0, 1] if frame.index.nlevels > 1 else None)
    book = md.Book(trades=frame)
    assert len(book.trades) == frame["id"].count()
    for given in (path, frame.to_dict("records"), again, again.to_dict("records")):
        assert (read := md.Book(trades=given)) == book
        assert not list(read.cautions())


def test_a_files_faults_are_reported_together(tmp_path):
    (path := tmp_path / "trades.csv").write_text(
        "id,quantity,asset,kind,right,strike,maturity\n"
        "a,1,B,european,cal,abc,1\n"
        "b,1,C,european,call,100,1\n"
        "c,x,B,european,call,95%,1\n"
        "a,1,B,european,call,100,2020-01-01\n"
        "e,1,B,european,call,100,1\n"
    )
    book = {"kind": "book", "trades": path}
    with pytest.raises(md.JobError) as refusal:
        md.Job(as_of="2026-12-21", model=MODEL, contract=book, method={"rmse": 1})
    found = re.findall(r"row (\d).*?: column (\w+)", str(refusal.value))
    assert sorted(map(" ".join, found)) == [
        *("2 right", "2 strike", "3 asset", "4 quantity", "4 strike", "5 id", "5 maturity")
    ]


def test_a_fault_in_every_row_does_not_hide_another(read):
    with pytest.raises(md.JobError) as refusal:
        read("kind,strike,maturity,desk\n" + "forward,1,46739,x\n" * 99 + "forward,y,1,x")
    for words in ("101 faults", 'column 4 is "desk"', "79 more in maturity", "row 101: column str"):
        assert words in str(refusal.value)


FORWARDS = "id,quantity,kind,strike,maturity\na,5,forward,90,1\nb,,forward,95,1\n"


def forwards(trades):
    model = md.GBM(spot=100, rate=0.03, volatility=0.25)
    return md.Job(model=model, contract=md.Book(trades=trades), method={"rmse": 1})


@pytest.mark.parametrize("form", ["file", "frame", "records"])
def test_a_blank_quantity_among_filled_ones_is_one_unit_with_a_warning(form, tmp_path):
    (path := tmp_path / "trades.csv").write_text(FORWARDS)
    frame = pd.read_csv(path)
    job = forwards({"file": path, "frame": frame, "records": frame.to_dict("records")}[form])
    with pytest.warns(RuntimeWarning, match=r"quantity: it is empty in .*(row|entry) [23]"):
        result = md.run(job)
    assert "quantity: it is empty" in result.attrs["warnings"]
    assert result["trade_quantity"].values.tolist() == [5, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FORWARDS.replace(",5,", ",,"), None),
        (FORWARDS.replace(",,", ",1,").replace("90", "1.250"), None),
        (",kind,strike,maturity\n0,forward,1,1", None),
        (",kind,strike,maturity\n200,forward,1,1", "column 1: it has no name"),
        (
            "kind,right,strike,maturity,monitoring\nasian,put,90,1,\nasian,put,100,5,1,",
            "row 3 has more cells than the header",
        ),
    ],
)
def test_other_likely_slips(text, words, tmp_path):
    (path := tmp_path / "trades.csv").write_text(text)
    cautions = list(md.Book(trades=path).cautions())
    assert [words in line for line in cautions] == ([True] if words else [])


def test_an_edited_file_that_meets_its_store_is_named_by_trade_and_column(tmp_path):
    path, store, text = tmp_path / "trades.csv", tmp_path / "store", FORWARDS.replace(",,", ",1,")
    path.write_text(text)
    md.run(forwards(path), store=store)
    header, first, second = text.splitlines()
    for edited, words in [
        (text.replace("95", "96"), 'in trade "b", strike is 96 here, and 95 there'),
        (text.replace("b,", "c,"), 'trade "c" is new here; trade "b" is left out here'),
        (f"{header}\n{second}\n{first}", 'trade "b" stands where "a" did'),
    ]:
        path.write_text(edited)
        with pytest.raises(md.JobError, match=words):
            md.run(forwards(path), store=store)


def test_a_long_list_that_meets_its_store_is_named_by_its_entry(tmp_path):
    fixings = [100.25] * 30
    trade = {"kind": "asian", "right": "call", "strike": 90, "maturity": 1, "monitoring": 1}
    md.run(forwards([trade | {"past_fixings": fixings}]), store=tmp_path / "store")
    with pytest.raises(md.JobError, match=r"past_fixings, entry 30 is 99 here, and 100\.25 there"):
        md.run(forwards([trade | {"past_fixings": [*fixings[1:], 99]}]), store=tmp_path / "store")
