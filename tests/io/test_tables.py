"""Files as people save them give the clean file's numbers, or a message that names the cause."""

import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st

from pyomo_chance import ModelError, RandomParam, ScenarioBlock, read_scenarios

CLEAN = "north,south\n0.5,1200.25\n-0.125,3\n"
VALUES = [[0.5, 1200.25], [-0.125, 3]]


@pytest.fixture
def read(tmp_path):
    """A function that writes text or bytes to a file, and reads that with `read_scenarios`."""

    def write_and_read(content, name="data.csv", **options):
        if isinstance(content, str):
            content = content.encode()
        (tmp_path / name).write_bytes(content)
        return read_scenarios(tmp_path / name, **options)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", "|", "   ", " , ")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("0.5", "\uff10\uff0e\uff15"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "north;south\n0,5;1.200,25\n-0,125;3\n",
        "north;south\n0,5;1\u00a0200,25\n\u22120,125;3\n",
        'north,south\n"0,5","1200,25"\n"-0,125",3\n',
        'north,south\n50%,"$1,200.25"\n(12.5%),$3.00\n',
        "Load scenarios, winter, 2031\n\n" + CLEAN,
        "Load scenarios,\n" + CLEAN + "Source: our own meters\n",
        "# made by a script\n" + CLEAN,
        "# winter, 2031\n# meters, as read, in kW, rounded\n" + CLEAN,
        "# winter; cold, dry\n// 1; 2; 3\n" + CLEAN.replace(",", ";"),
        "# loads, winter 2031\n# 2 towns, 2 days\n" + CLEAN.replace(",", " "),
        CLEAN.replace("\n-", "\n# 7.5,8.5\n# checked, twice\n-") + "# end, of, file\n",
        "# " + CLEAN,
        "Loads\n# " + CLEAN.replace("th\n", "th\n# rounded\n"),
        "run,day,north,south\nbase,Mon,0.5,1200.25\n#2,Tue,-0.125,3\n",
        "# " + CLEAN.replace(",", " "),
        "```csv\n" + CLEAN + "```\n",
        "#,north,south\n1,0.5,1200.25\n2,-0.125,3\n",
        "run,north,south\n#1,0.5,1200.25\n#2,-0.125,3\n",
        *(
            CLEAN.replace("th\n", f"th\n{units}\n")
            for units in ("kW,EUR/MWh", "[any],(thing)", "m³/s,", "-,%")
        ),
        "Loads\n\nday,north,south\nUTC,GWh,GWh\n2031-01-02,0.5,1200.25\n2031-01-03,-0.125,3\n",
        " North , SOUTH\n0.5,1200.25\n-0.125,3",
        "date,north,south\n2031-01-02,0.5,1200.25\n03.01.2031,-0.125,3\n",
        "north,name,south\n0.5,wet year,1200.25\n-0.125,dry year,3\n",
        ",north,south\n0,0.5,1200.25\n1,-0.125,3\n",
        "Scenario,north,south\n1,0.5,1200.25\n2,-0.125,3\n",
        "name,north,south\na,0.5,1200.25\nb,-0.125,3\nTotal,0.375,1203.25\n",
        "north,south,Probability\n0.5,1200.25,25%\n-0.125,3,75%\n",
    ],
)
def test_forms_of_one_table(read, content):
    table = read(content)
    m = pyo.ConcreteModel()
    assert table.to_numpy().tolist() == VALUES
    assert table["south"].tolist() == [1200.25, 3]
    m.r = RandomParam(["south", "north"], samples=table)
    assert m.r.samples[:, ::-1].tolist() == VALUES


def test_a_code_page_is_read_with_a_warning(read, caplog):
    assert list(read("Köln,Zürich\n1.5,2\n".encode("cp1252")).columns) == ["Köln", "Zürich"]
    assert "encoding=" in caplog.text
    assert list(read("Плзень\n1.5\n".encode("cp1251"), encoding="cp1251").columns) == ["Плзень"]


def test_one_column_with_decimal_commas(read):
    assert read("peak load\n1,5\n2\n3,25\n4,5\n")["peak load"].tolist() == [1.5, 2, 3.25, 4.5]


def test_a_first_row_of_numbers(read):
    """It is a scenario, unless it could be names. Then a column of dates or `header=` must decide."""
    table = read("0.5,1200.25\n-0.125,3\n")
    m = pyo.ConcreteModel()
    m.r = RandomParam(["a", "b"], samples=table)
    assert m.r.samples.tolist() == VALUES
    table.columns = ["b", "a"]
    m.r.samples = table
    assert m.r.samples[:, ::-1].tolist() == VALUES
    for content in ("64,65\n0,0\n", "3,1\n4.5,1.5\n", "0.5,1,1.5\n7,8,3\n", "7\n8\n"):
        with pytest.raises(ModelError, match="header=True or header=False"):
            read(content)
        assert (len(read(content, header=True)), len(read(content, header=False))) == (1, 2)
    assert list(read("date,64,65\n2031-01-01,1,2\n").columns) == [64, 65]
    assert len(read("2031-01-01,1,2\n2031-01-02,1,2\n")) == 2


def test_comments_above_a_table_without_a_header(read, caplog):
    for comment in ("# one, two, three", "// made 2031", "# loads, in kW", "# load of the towns, rounded"):
        table = read(f"{comment}\n0.5,1200.25\n-0.125,3\n")
        assert table.to_numpy().tolist() == VALUES and table.attrs["positional"]
    assert "Row 1 was skipped as a comment" in caplog.text
    assert len(read("0.25,0.5,0.75\n1.25,1.5,1.75\n")) == 2


@pytest.mark.parametrize("header", [None, True, 0])
def test_units_and_a_comment_in_a_long_file(read, header):
    lines = [f"day {i},{i}.5,2" for i in range(1000)]
    for extra in ([], ["# day 0,9.5,9"]):
        content = "\n".join(["name,a,b", ",t,t/h", *lines[:900], *extra, *lines[900:]])
        assert read(content, header=header)["a"].tolist() == [i + 0.5 for i in range(1000)]


def test_probabilities_follow_their_rows_when_the_table_is_sorted(read):
    table = read("year,rain,probability\nwet,9.5,0.75\ndry,1.5,0.25\n", weights="probability")
    m = pyo.ConcreteModel()
    m.rain = RandomParam(samples=table.sort_index())
    m.years = ScenarioBlock(probabilities=table.probabilities)
    assert m.years.probabilities @ m.rain.samples == 7.5
    assert isinstance(table.probabilities.sum(), float) and type(2 * table.probabilities) is np.ndarray


def test_wind_dispatch(shared_data):
    path = shared_data / "wind_dispatch" / "discrete_wind.csv"
    with pytest.raises(ModelError, match=r"\(64, 65\) could be a header"):
        read_scenarios(path)
    table = read_scenarios(path, header=True)
    assert list(table.columns) == [64, 65]
    assert (table.to_numpy() == np.loadtxt(path, delimiter=",", skiprows=1)).all()


def test_weights(read, caplog):
    assert read(CLEAN).probabilities is None
    assert read("a,prob\n1.5,0.25\n2,0.75\n").probabilities.tolist() == [0.25, 0.75]
    assert "ScenarioBlock(probabilities=" in caplog.text
    counts = "a,Weight\n1.5,10\n2,30\n"
    with pytest.raises(ModelError, match="weights=False"):
        read(counts)
    assert read(counts, weights="weight").probabilities.tolist() == [0.25, 0.75]
    assert list(read(counts, weights=False).columns) == ["a", "Weight"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,\n", r"row 3, column 2 \('b'\) is empty"),
        ("a,b\n,2\n3,4\n", r"row 2, column 1 \('a'\) is empty"),
        ("a,b\n1,2\n\n3\n", r"row 4, column 2 \('b'\) is empty"),
        ("a,b\n1,#N/A\n3,4\n", r"row 2, column 2 \('b'\) is empty"),
        ("a,b\n1,\n3,\n", r"row 2, column 2 \('b'\) is empty"),
        ("a,b\n1,oops\n3,4\n5,6\n", r"row 2, column 2 \('b'\) holds 'oops'"),
        ("a,b\n1,5 MW\n3,4 MW\n", r"'5 MW'"),
        ("a,b\n1,2\na,b\n3,4\n", r"row 3, column 1"),
        ("a,b\n1,2\n3,4,5\n", r"column 3"),
        ("a,a\n1,2\n", r"several columns are named 'a'"),
        ("a;b\n1,234;2\n", r"decimal="),
        ("a;b\n1.234;2\n", r"decimal="),
        ("a;b\n1,5;2\n1.5;2\n", r"row 3, column 1.*decimal mark"),
        ("a,b\n5%,1\n7,1\n", r"mixes percentages"),
        ("a,b\nwind,sun\n1,2\n", r"rows 1 and 2 could both"),
        ("a,b\ntbd,tbd\n1,2\n", r"rows 1 and 2 could both"),
        ("a,b\n1,2\nMW,MW\n3,4\n", r"row 3, column 1"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:10] + b"\xff" * 20, r"damaged"),
        ("a\n#DIV/0!\n1.5\n", r"row 2, column 1 \('a'\) holds"),
        ("a\nto come\n1.5\n", r"rows 1 and 2 could both"),
        ("about 1.5,2.25\n3.5,4\n5,6\n", r"row 1, column 1 holds"),
        ("inf,2\n3.5,4\n5,6\n", r"row 1, column 1 holds"),
        ("a,b\n", r"no numbers"),
        ("", r"no numbers"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"Save it as xlsx"),
        (b"PK\x03\x04 broken", r"not an xlsx"),
        (b"PAR1 broken", r"Parquet"),
        (b"\x93NUMPY broken", r"npy"),
    ],
)
def test_errors_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(ModelError, match=r"data\.csv.*" + message):
        read(content)


def test_a_long_file_and_a_gap_far_down(read):
    values = np.random.default_rng(0).normal(size=(3000, 3))
    frame = pd.DataFrame(values, pd.date_range("2031", periods=3000, name="date"), list("abc"))
    content = "A title\n\n" + frame.to_csv(sep=";", decimal=",")
    assert read(content).to_numpy() == pytest.approx(values, rel=1e-11)
    frame.iloc[2500, 1] = np.nan
    with pytest.raises(ModelError, match=r"row 2502, column 3 \('b'\) is empty"):
        read(frame.to_csv())


def test_workbooks(tmp_path):
    """The only sheet with numbers is read. With two such sheets, `sheet=` must choose."""
    book = openpyxl.Workbook()
    path = tmp_path / "data.xlsx"
    rows = [["Scenarios"], [], [None, "day", " north", "south"]]
    rows += [
        [None, datetime.date(2031, 1, 1), 0.5, "1200,25"],
        [],
        [None, datetime.date(2031, 1, 2), -0.125, 3],
    ]
    for row in rows:
        book.active.append(row)
    book.create_sheet("notes").append(["only words"])
    book.save(path)
    assert read_scenarios(path)[["north", "south"]].to_numpy().tolist() == VALUES
    book.create_sheet("other").append([1.5])
    book.save(path)
    with pytest.raises(ModelError, match=r"'other'.*sheet="):
        read_scenarios(path)
    assert read_scenarios(path, sheet=0).shape == (2, 2)


def test_parquet(tmp_path):
    frame = pd.DataFrame(VALUES, columns=["north", "south"]).assign(name=["a", "b"], weight=[0.4, 0.6])
    frame.to_parquet(tmp_path / "a.parquet")
    table = read_scenarios(tmp_path / "a.parquet")
    assert table.to_numpy().tolist() == VALUES
    assert table.probabilities.tolist() == [0.4, 0.6]
    assert list(table.index) == ["a", "b"]


def test_an_npy_file_is_mapped_and_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array(VALUES, dtype=np.float32))
    table = read_scenarios(tmp_path / "a.npy")
    m = pyo.ConcreteModel()
    m.r = RandomParam([1, 2], samples=table)
    assert m.r.samples.tolist() == VALUES
    base = m.r.samples
    while not isinstance(base, np.memmap):
        base = base.base
    assert base.filename.name == "a.npy"


def test_a_gap_in_an_npy_file_and_a_missing_file(tmp_path):
    np.save(tmp_path / "b.npy", [[1.0, np.nan]])
    with pytest.raises(ModelError, match=r"row 1 .*column 1, is empty"):
        read_scenarios(tmp_path / "b.npy")
    with pytest.raises(ModelError, match="cannot be read"):
        read_scenarios(tmp_path / "absent.csv")


@given(
    values=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=6),
    style=st.sampled_from([",.", ";,", "\t,", "\t.", ";."]),
    index=st.booleans(),
)
def test_what_pandas_writes_is_read_back(tmp_path_factory, values, style, index):
    path = tmp_path_factory.mktemp("t") / "data.txt"
    pd.DataFrame([*values, (0.5, 0.5)], columns=["a", "b"]).to_csv(
        path, sep=style[0], decimal=style[1], index=index
    )
    assert read_scenarios(path).to_numpy().tolist() == [*map(list, values), [0.5, 0.5]]
