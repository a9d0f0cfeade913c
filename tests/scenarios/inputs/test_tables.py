import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.tables import read_table, read_written_table, write_table
from tests.support.samples import SEEDED

CLEAN = "id,p_kw\nCafé,1200.5\nmill,-0.125\n"


def read(tmp_path, content, expected=("id", "p_kw")):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    sheet = read_table(path, expected)
    return {**sheet.columns, **sheet.numbers(["p_kw"])}


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
        f"\N{BYTE ORDER MARK}{CLEAN}".encode("utf-16-be"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,\n", ",\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", " , ")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("id,p_kw", " ID ,P kW"),
        CLEAN.replace("1200.5", '"1,200.5"').replace("-", "−"),
        f"Loads, north feeder, draft\nExported,2024\n\n{CLEAN}",
        'id,p_kw\nCafé,"1200,5"\nmill,"-0,125"',
        CLEAN.replace("é", "e\N{COMBINING ACUTE ACCENT}"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("p_kw", "P (kW)").replace("-0.125", "-12.5 %"),
        "sep=;\nid;p_kw\nCafé;1.200,5\nmill;-1,25E-1\n",
        ",id,p_kw\n0,Café,1200.5\n1,mill,-0.125\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == {"id": ["Café", "mill"], "p_kw": [1200.5, -0.125]}


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("id,p_kw\na,1.250\n", [1.25]),
        ("id;p_kw\na;1,250\n", [1.25]),
        ("id;p_kw\na;1.250\nb;0,5\n", [1250, 0.5]),
        ("id;p_kw\na;1.250\nb;0.5\n", [1.25, 0.5]),
        ("p_kw\n1,250\n0,5\n", [1.25, 0.5]),
    ],
)
def test_the_rest_of_the_table_settles_the_decimal_mark(tmp_path, content, values):
    assert read(tmp_path, content)["p_kw"] == values


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id;p_kw\na;1.250\n", "line 2: p_kw: '1.250' could mean 1.25 or 1250"),
        ('id,p_kw\na,"1,250"\n', "could mean 1.25 or 1250"),
        ("id,p_kw\na,1,5\n", "line 2: '5' is in column 3, which has no name; a decimal comma"),
        ("id,p_kw,q_kvar\na,1,5,\nb,2,\n", "line 2: has 4 cells under 3 headings"),
        ("id,p_kw,P_KW\na,1,2\n", "two columns are named 'p_kw'"),
        ('id,p_kw\n"a,1\nb,2\n', "line 2: a quote opens"),
        ("id,p_kw\n,MW\na,1\n", "line 2: looks like a row of units"),
        ('id,p_kw,note\na,1,"x\nb,2,y"\n', "line 2: a quote opens"),
        ("p_kw\n1\n\n2\n", "line 3: is empty"),
        (b"PK\x03\x04", "not a readable .xlsx workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_columns_may_be_named_by_numbers(tmp_path):
    (tmp_path / "meters.csv").write_text("Meters\n1,2\n2,1\n")
    assert read_table(tmp_path / "meters.csv", ["1", "2"]).columns == {"1": ["2"], "2": ["1"]}


def test_a_header_may_be_wider_than_the_longest_cell(tmp_path):
    names = [f"household {n}" for n in range(10_000)]
    (tmp_path / "meters.csv").write_text(";".join(names) + "\n" + "1,5;" * len(names))
    assert list(read_table(tmp_path / "meters.csv", names[:1]).columns) == names


def test_numbers_are_short_and_formulas_are_text(tmp_path):
    write_table(tmp_path / "out.csv", ["a", "b"], [["=1+1", -0.1], [None, np.float64(2)]])
    assert (tmp_path / "out.csv").read_text() == "a,b\n'=1+1,-0.1\n,2.0\n"


@SEEDED
@given(st.lists(st.text("'\"=-+@,; \t\r\naé", max_size=5)))
def test_any_text_reads_back_unchanged(tmp_path_factory, texts):
    path = tmp_path_factory.getbasetemp() / "texts.csv"
    write_table(path, ["-name"], [[text] for text in texts])
    assert read_written_table(path) == {"-name": texts}


@pytest.mark.parametrize("content", [b"", b"a,b\n1,2", b"a,b\n1\n", b"a\n\xff\n"])
def test_a_damaged_result_is_refused(tmp_path, content):
    (tmp_path / "out.csv").write_bytes(content)
    with pytest.raises(InputError, match=r"out\.csv"):
        read_written_table(tmp_path / "out.csv")


LEGEND = """
P: what the array gives, in W
G(i): sunlight on the array, in W/m2
Int: 1 where a gap was filled


Weather service, 2001-2025
"""


@pytest.mark.parametrize("columns", [2, 3, 5])
def test_a_legend_under_a_table_of_slots_is_no_slot(columns, tmp_path):
    rows = [["time", "P", "G(i)", "T2m", "Int"]]
    rows += [[f"20230614:{hour:02}10", "1247.0", "166.0", "17.5", "0.0"] for hour in range(24)]
    table = "".join(",".join(row[:columns]) + "\n" for row in rows)
    (tmp_path / "p.csv").write_text("Slope: 30 deg.\n" + table + LEGEND)
    assert read_table(tmp_path / "p.csv", ["time", "P"]).columns["P"] == ["1247.0"] * 24


@pytest.mark.parametrize(
    "last", ["02:00,n/a", "Sat 21 Jun 2025 02:00,", "Grand total,3", "n/a,n/a"]
)
def test_a_damaged_last_slot_is_no_legend(last, tmp_path):
    (tmp_path / "p.csv").write_text(f"time,P\n00:00,1\n01:00,2\n\n{last}\n")
    assert len(read_table(tmp_path / "p.csv", ["time", "P"]).lines) == 3


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_with_no_byte_order_mark_is_refused_and_not_misread(tmp_path, encoding):
    with pytest.raises(InputError, match="unknown encoding; save it as UTF-8"):
        read(tmp_path, CLEAN.encode(encoding))
