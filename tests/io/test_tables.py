import contextlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from speso import InputError
from speso.io import cells, values
from speso.io.tables import Column, Tables, parse_table, read_sheet

SCHEMA = [
    Column("node", "id", unique=True),
    Column("demand", unit="MW"),
    Column("pressure_min", default=0.0, at_least=0),
    Column("pressure_max", default=np.inf, infinite=True),
]
CLEAN = "node,demand,pressure_min\nÅrhus,1234.5,1\n7,-0.25,\n"
EXPECTED = {
    "node": ["Århus", 7],
    "demand": [1234.5, -0.25],
    "pressure_min": [1, 0],
    "pressure_max": [np.inf, np.inf],
}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        (tmp_path / "Nodes.CSV").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return Tables(tmp_path).read("nodes", SCHEMA, **keywords)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("Å", "A\u030a").replace("-", "−"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace("1234", "1.234"),
        SEMICOLONS.replace("1234", "1\u00a0234"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        "Loads, winter 2024\n\n" + SEMICOLONS.replace("\n", "\n;;\n"),
        "Demand\n" + CLEAN,
        'Pressure Min,remark,DEMAND (MW),Node\n1,"a, b",1234.5,Århus\n,,-0.25,7\n',
    ],
)
def test_files_as_people_save_them(read, content):
    assert read(content).columns == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('node,demand\na,"1,234"\n', "row 2, column demand: '1,234' is ambiguous"),
        ("node;demand\na;1,234\n", "row 2, column demand: '1,234' is ambiguous"),
        ("node;demand\na;1.234\n", "row 2, column demand: '1.234' is ambiguous"),
        ("node;demand\na;0,5\nb;1.234\n", "row 3, column demand: '1.234' is ambiguous"),
        ("node;demand\na;0,5\nb;0.5\n", "row 2, column demand: '0,5' has a decimal comma"),
        ("node,demand\na,1,5\n", "row 2: more cells than the header"),
        ("node,demand\n\na,\n", "row 3, column demand: the cell is empty"),
        ("node,demand\na,NaN\n", "row 2, column demand: NaN"),
        ("node,demand\na,inf\n", "row 2, column demand: 'inf' is not finite"),
        ("node,demand\na,1_0\n", "'1_0' is not a number"),
        ("node,demand\n1,1\n1.0,2\n", "row 3, column node: 1 is already in row 2"),
        ("node,demand,pressure_min\na,1,-1\n", "column pressure_min: -1 must be at least 0"),
        ("node,demand,presure_min\na,1,1\n", "did you mean 'pressure_min'"),
        ("node,demand (kW)\na,1\n", "the unit must be MW"),
        ("node,demand,Demand\na,1,2\n", "given twice"),
        ("node,load\na,1\n", "no column 'demand'"),
        ('demand,node\n1,"a\n2,b\n', "row 2: a quotation mark is never closed"),
        ('demand,node\n1,"a\n2,b', "row 2: a quotation mark is never closed"),
        ("node,demand\na,1\nb,2\nTotal,3\n", "row 4, column node: this row adds up"),
        ("node,demand\n", "no rows"),
        ("", "is empty"),
        ("node,demand\nÅ,1\n".encode() + b"\xe9,2", "row 3: a byte that is not text in utf-8"),
        (b"\x00\x81\x00\x00\x00", "not text"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, message):
    with pytest.raises(InputError) as error:
        read(content)
    assert "Nodes.CSV" in str(error.value)
    assert message in str(error.value)


def test_checks_across_columns_and_tables_name_the_cell(read):
    table = read("node,demand,pressure_min,pressure_max\nnorth,1,1,2\nsouth,1,3,2\n")
    with pytest.raises(InputError, match="row 3, column pressure_min: the minimum 3 is above"):
        table.require_ordered("pressure_min", "pressure_max")
    with pytest.raises(
        InputError, match=r"row 3, column node: unknown node 'south'\. Did you mean"
    ):
        table.positions("node", ["north", "South"], "node")


def test_a_firm_may_be_called_total(read):
    assert read("node,demand\na,1\nb,2\nTotal,5\n").ids("node") == ("a", "b", "Total")


def test_a_wide_table_keeps_its_further_columns(read):
    table = read("node,demand,3,west\na,1,5,6\n", others=True)
    assert {name: list(column) for name, column in table.others.items()} == {3: [5], "west": [6]}


def test_workbooks_and_dataframes(tmp_path):
    frame = pd.DataFrame(EXPECTED).drop(columns="pressure_max").replace(0, np.nan)
    with pd.ExcelWriter(tmp_path / "case.xlsx") as book:
        frame.to_excel(book, sheet_name="Nodes", index=False, startrow=2, startcol=1)
        frame.to_excel(book, sheet_name="other")
    for source in (tmp_path / "case.xlsx", {"nodes": frame}, {"nodes": frame.set_index("node")}):
        assert Tables(source).read("nodes", SCHEMA).columns == EXPECTED


def test_a_formula_that_was_never_calculated_is_not_an_empty_cell(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["node", "demand", "pressure_min"])
    book.active.append(["a", 1, "=1+1"])
    book.save(tmp_path / "nodes.xlsx")
    with pytest.raises(InputError, match=r"row 2, column pressure_min: '=1\+1' is not a number"):
        parse_table(read_sheet(tmp_path / "nodes.xlsx"), SCHEMA)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "nodes.csv").open("wb") as file:
        file.truncate(cells.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="Too large"):
        Tables(tmp_path).read("nodes", SCHEMA)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_numbers_survive_either_decimal_mark(numbers):
    for mark in ".,":
        written = [repr(number).replace(".", mark) for number in [*numbers, 0.5]]
        found = values.decimal_mark(written, ";")
        assert [values.to_number(cell, found) for cell in written] == [*numbers, 0.5]


@settings(max_examples=300)
@given(
    st.integers(0, 60),
    st.integers(0, 8),
    st.binary(max_size=6) | st.text(',;"\n\t.-e19 (').map(str.encode),
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, start, cut, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(CLEAN.encode()[:start] + inserted + CLEAN.encode()[start + cut :])
    with contextlib.suppress(InputError):
        assert np.isfinite(parse_table(read_sheet(path), SCHEMA).numbers("demand")).all()
