"""The CSV reader gives the right numbers, or a refusal that names the line and the mend."""

import csv
import itertools
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ocbag_jax._src.tables import csv_text
from ocbag_jax._src.tables import rows as table_rows
from ocbag_jax._src.tables.cells import TableError
from ocbag_jax._src.tables.layouts import Columns
from ocbag_jax._src.tables.runs import read_runs

DESIGNS = np.array([2.0, 0.5, 1.0])
GRID = np.linspace(0.5, 2.5, 60)
CLEAN = "x,value,gradient\n0.5,3.25,-1.5\n2,1234.5,\n1,-0.004,2\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NOTED = "x,value,gradient,durée €\n0.5,3.25,-1.5,é\n2,1234.5,,\n1,-0.004,2,ü\n"
LOG = '# ocbag run log {"version": 1, "designs": [0.5, 1.0], "seed": 0}\n'
LOG_HEADER = "batch,design,replication,x,value,gradient\n"


@pytest.fixture
def read(tmp_path):
    def read_content(content, designs=DESIGNS, **options):
        path = tmp_path / "runs.csv"
        data = content.encode() if isinstance(content, str) else content
        path.write_bytes(data)
        try:
            names = Columns(**{n: options.pop(n) for n in Columns._fields if n in options})
            runs = read_runs(path, np.array(designs, float), names, **options)
            return runs._replace(gradient=runs.gradient[:, 0])
        finally:
            assert path.read_bytes() == data

    return read_content


def with_xs(xs):
    return "x,value\n" + "".join(f"{x},1\n" for x in xs.split())


SAME_AS_CLEAN = {
    "clean": CLEAN,
    **{name: NOTED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: NOTED.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "semicolons": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "sep line": "sep=;\n" + EUROPEAN,
    "unusual sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": '"Results, 2025; run 3\n\n# columns: id, value, x\n' + CLEAN,
    "commented header": "# seed 3\n# " + CLEAN,
    "two numpy files": "# x,value,gradient\n.5,3.25,-1.5\n# value,x,gradient\n1234.5,2\n-.004,1,2",
    "commented quoted header": CLEAN.replace("x,", '# "x",'),
    "comments": CLEAN.replace("\n2,", '\n# {"a": 1, "b": 2}\n# rerun, 3\n2,') + "# done\n",
    "blank rows": "\n,,\n" + CLEAN.replace("\n", "\n\n , ,\n,,,,\n"),
    "header spelling": CLEAN.replace("x,value,gradient", ' X ,\u00a0Value, "GRADIENT" '),
    "padded cells": CLEAN.replace(",", " , "),
    "trailing separators": "x,value,gradient\n0.5,3.25,-1.5,\n2,1234.5,,\n1,-0.004,2,\n",
    "short row": CLEAN.replace("1234.5,", "1234.5"),
    "quoted commas": 'x,value,gradient\n"0,5","3,25","-1,5"\n2,"1.234,5",""\n1,"-0,004",2\n',
    "thousands": EUROPEAN.replace("1234", "1\u202f234"),
    "spellings": 'x,value,gradient\n.5,+3.25,−1.5\n2.,"1,234.5",\n1E0,-4.0D-03,2\n',
    "extra columns": (
        ',"a\nnote",value,gradient,x\n0,"a, ""b""\n1,1,1,1",3.25,-1.5,0.5\n'
        '1,5" pipe,1234.5,,2\n2,#N/A,-0.004,2,1\n'
    ),
    "concatenated": (
        "Run, one\nx,value,gradient\n0.5,3.25,-1.5\nRun, one\nValue,x\n1234.5,2\n"
        '\ufeffRun three\n"x",value,gradient\n1,-0.004,2\n'
    ),
    "run log": LOG + LOG_HEADER + "0,1,0,0.5,3.25,-1.5\n0,0,0,2.0,1234.5,\n1,2,0,1.0,-0.004,2.0\n",
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_files_as_people_save_them(read, name):
    runs = read(SAME_AS_CLEAN[name])
    assert_array_equal(runs.index, np.array([1, 0, 2], np.int64), strict=True)
    assert_array_equal(runs.value, np.array([3.25, 1234.5, -0.004]), strict=True)
    assert_array_equal(runs.gradient, np.array([-1.5, np.nan, 2]), strict=True)


@pytest.mark.parametrize(
    "content", ["", "\ufeff", "\n,,\n", "x,value", "sep=;\n", "# soon\n", LOG, LOG[:30], LOG + "ba"]
)
def test_no_rows(read, content):
    runs = read(content)
    assert [(a.shape, a.dtype) for a in runs[1:4]] == [((0,), t) for t in ("i8", "f8", "f8")]


@pytest.mark.parametrize("torn", ["0,1,1,1.0,3.2", "0,1,1,1.0,3.25,0.1", "0,", "\0\0\0"])
def test_run_log_with_a_long_first_line_and_a_torn_last_one(read, torn):
    first = LOG.replace("0.5, ", "0.5, " * 400_000)
    assert read(first + LOG_HEADER + "0,1,0,1.0,3.125,\n" + torn).value.tolist() == [3.125]


def test_named_columns_and_encoding(read):
    content = "Цена,Cost,Slope,gradient\n1,2,3,4\n".encode("cp1251")
    runs = read(content, x="цена", value="cost", gradient="slope", encoding="cp1251")
    assert [a.tolist() for a in runs[1:4]] == [[2], [2.0], [3.0]]
    with pytest.raises(TableError, match="--encoding"):
        read(content, x="цена", value="cost")


def test_default_gradient_column_can_serve_as_the_value(read):
    runs = read("x,gradient\n1,2\n", value="gradient")
    assert runs.value.tolist() == [2] and np.isnan(runs.gradient).all()


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        ("x;value\n1;1,234\n", ",", 1.234),
        ("x;value\n1;1,234\n", ".", 1234),
        ("x;value\n1;1.234\n0,5;1\n", None, 1234),
        ("x;value\n1;1.234\n1;0.123\n", None, 1.234),
        ("x,value\n1,1.234\n", None, 1.234),
    ],
)
def test_decimal_mark(read, content, decimal, expected):
    assert read(content, decimal=decimal).value[0] == expected


@pytest.mark.parametrize("style", [".2f", ".3f", ".3g", ".6g", ".2E", ".15g"])
def test_rounded_grid(read, style):
    assert read(with_xs(" ".join(f"{x:{style}}" for x in GRID)), GRID).index.tolist() == [
        *range(60)
    ]


@pytest.mark.parametrize(
    ("xs", "designs", "expected"),
    [
        ("1.03 1.034 1.0338983 0.5", [0.5, 1.0, 1.033898305, 1.068], [2, 2, 2, 0]),
        ("0.7 1.03", [1.0339, 0.7034, 0.68], [1, 0]),
        ("0.001234 12.35 100", [100.004, 12.3456, 0.00123412], [2, 1, 0]),
        ("1", [1.0, 1.25], [0]),
        ("0.13 0.12", [0.125, 1], [0, 0]),
        ("0 0.10000000149011612", [5e-17, 0.1], [0, 1]),
        ("1e-30 1e-20", [1e-20, 1e-30, 1e3], [1, 0]),
        ("1.0000000000000002 1", [1, 1 + 2**-52], [1, 0]),
    ],
)
def test_x_matches_its_design(read, xs, designs, expected):
    assert read(with_xs(xs), designs).index.tolist() == expected


@pytest.mark.parametrize(
    ("xs", "designs", "message"),
    [
        ("0.53 1", [0.5339, 1.0339], "line 3: the x cell '1' is no design.*1.0339.*--designs"),
        ("1.034 0.7", [0.74, 1.0339], "line 3: the x cell '0.7' is no design"),
        ("0.5 1", [0.5, 1.3], "line 3: the x cell '1' is no design"),
        ("0.7", GRID, "line 2: the x cell '0.7' is ambiguous.*more digits"),
        ("1.00 2.33", [1, 1.004, 2.333], "line 2: the x cell '1.00' is ambiguous"),
        ("1 1 7.5", [1, 1.02], "line 4: the x cell '7.5' is no design"),
    ],
)
def test_x_is_refused(read, xs, designs, message):
    with pytest.raises(TableError, match=message):
        read(with_xs(xs), designs)


BAD_CELLS = ["#DIV/0!", "-inf", "1e999", "1_000", "١", "5%", "1 2", "1.2.3", "-"]


@pytest.mark.parametrize(
    ("column", "cell"), [*itertools.product(range(3), BAD_CELLS), (0, "#N/A"), (0, "nan")]
)
def test_bad_cell(read, column, cell):
    row = ["1", "2", "3"]
    row[column] = cell
    with pytest.raises(TableError) as refusal:
        read('x,value,gradient,note\n1,2,3,"two\nlines"\n\n' + ",".join(row) + ",\n")
    name = ("x", "value", "gradient")[column]
    assert f"runs.csv, line 5: the {name} cell '{cell}'" in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,value\n,1\n", {}, "line 2: the x cell '' is empty"),
        ("x;value\n1;1,234\n", {}, "line 2: '1,234' is ambiguous.*--decimal"),
        ("x\tvalue\n1\t1.234\n", {}, "line 2: '1.234' is ambiguous.*--decimal"),
        ('x,value\n1,"1,234"\n', {}, "line 2: '1,234' is ambiguous"),
        ("x;value\n1;1.234.567\n", {}, "line 2: '1.234.567' is ambiguous"),
        ("x;value\n0,5;1\n1;2.5\n", {}, "line 3: .*'2.5' does not fit.*'0,5' on line 2"),
        (CLEAN, {"decimal": ","}, "line 2: .*set by --decimal"),
        (CLEAN, {"decimal": ";"}, "--decimal must be"),
        ("x,value,X\n", {}, "line 1: more than one column is named 'x'"),
        ("x,value\n0,5,3,25\n", {}, "line 2: '0,5,3,25' has 4 cells.*decimal commas"),
        ("x,value,gradient\n1,3,25,\n", {}, "line 2: .* has 4 cells"),
        ("x,value,\n1,2,\n1,3,25\n", {}, "line 3: .*decimal commas"),
        ('x,value,note\n1,2,"open\n1,3,\n', {}, "line 2: a quote is not closed"),
        ("x,value\n1,2\ncrashed\n1,3\n", {}, "line 3: 'crashed' is not a row"),
        ("x,value\n1,2\n1;3\n", {}, "line 3: '1;3' is not a row"),
        ("x,value\n1,2\n1;3\nx,value\n", {}, "line 3: '1;3' is not a row"),
        ("x,value\n1,2\n# id, value, x\n1,2,1\n", {}, "line 3: '# id,value,x' is not a row"),
        ("id,x,value\n1,1,2\n#2,1,3\n", {}, "line 3: '#2' may start a comment or a row"),
        ("1,2\nx,value\n1,3\n", {}, "line 1: '1,2' looks like data above the header"),
        ("Title\nx;cost\n", {}, "line 2: .*'value' among 'x', 'cost'.*with --value-column,"),
        ("1,2\n", {}, "line 1: .*--x-column and --value-column"),
        (CLEAN, {"gradient": "slope"}, "line 1: no column is named 'slope'.*--gradient-column"),
        (CLEAN, {"value": "X"}, "must all differ"),
        (CLEAN, {"encoding": "klingon"}, "--encoding 'klingon'"),
        (NOTED.encode("cp1252"), {"encoding": "utf-8"}, "not utf-8 text.*--encoding"),
        (bytes(range(256)), {}, "binary data"),
        (np.arange(50.0).tobytes(), {}, "binary data"),
        (CLEAN + "\0\0\0", {}, "line 5: this is binary data"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(TableError, match=message):
        read(content, **options)


def test_paths_that_are_not_csv_files(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_runs(tmp_path / "missing.csv", DESIGNS)
    with pytest.raises(TableError, match="directory"):
        read_runs(tmp_path, DESIGNS)
    with zipfile.ZipFile(tmp_path / "runs.xlsx", "w") as workbook:
        workbook.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(TableError, match=r"runs\.xlsx: this is a workbook.*as CSV"):
        read_runs(tmp_path / "runs.xlsx", DESIGNS)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(table_rows, "MAX_ROWS", 3)
    assert len(read(CLEAN).index) == 3
    with pytest.raises(TableError, match=r"line 5: .* limit of 3 rows"):
        read(CLEAN + "1,1,1\n1,1,1\n")
    monkeypatch.setattr(csv_text, "MAX_BYTES", 20)
    with pytest.raises(TableError, match="limit of 20 bytes"):
        read(CLEAN)


def test_a_late_block_settles_the_decimal_mark_of_an_early_one(read, monkeypatch):
    monkeypatch.setattr(table_rows, "_BLOCK_ROWS", 2)
    monkeypatch.setattr(csv_text, "_CHUNK", 7)
    content = "x;value\n" + "1;1,234\n" * 5 + "0,5;2\n"
    assert read(content).value.tolist() == [1.234] * 5 + [2]
    with pytest.raises(TableError, match="line 8"):
        read(content + "1;oops\n")


FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(
    designs=st.lists(FLOATS, min_size=1, max_size=5, unique=True),
    rows=st.lists(
        st.tuples(st.integers(0, 4), FLOATS, st.none() | FLOATS, st.text('a1é ,;\t"#\n')),
        max_size=6,
    ),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_what_is_written_is_read_back(tmp_path_factory, designs, rows, separator, mark, encoding):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerow(["value", "note", "x", "gradient"])
        for i, value, gradient, note in rows:
            numbers = (value, designs[i % len(designs)], gradient)
            cells = ["" if n is None else f"{n:.16e}".replace(".", mark) for n in numbers]
            writer.writerow([cells[0], note, *cells[1:]])
    runs = read_runs(path, np.array(designs))
    assert runs.index.tolist() == [row[0] % len(designs) for row in rows]
    assert runs.value.tolist() == [row[1] for row in rows]
    assert_array_equal(runs.gradient[:, 0], np.array([row[2] for row in rows], float))
