"""Trades as spreadsheets save them give the clean book, or a message that names the cell."""

import datetime
import io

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
        (CLEAN.replace("1500", '"1,500"'), 'row 2: column quantity is "1,500", which is ambig'),
        (GERMAN.replace("1500", "1.500"), 'row 2: column quantity is "1.500", which is ambig'),
        ("kind;strike;maturity\nforward;1,250;1", 'row 2: column strike is "1,250", which is amb'),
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
