"""Names stay as they were typed, in long tables, wide tables and lists of designs."""

import cProfile

import numpy as np
import pytest

from ocbag_jax._src.command.parsing import parse_designs
from ocbag_jax._src.tables.cells import TableError
from tests.tables.support import cases, notes_of, read, values_of

NAMES = [
    ["#1 plan", "#2 plan", "Base"],
    ["Base", "#1", "#2"],
    ["1.1", "1.10", "1.2"],
    ["007", "7", "08"],
    ["1E3", "1000", "2D1"],
    ["12345678901234567", "12345678901234568"],
    ["1", "2", "Base"],
    ["Triage", "triage", "as now"],
    ["None", "NA", "true"],
    ["Total rebuild", "Max 5", "Max 10"],
]


def runs_of(names):
    values = 5 + np.random.default_rng(0).random((len(names), 4)).round(4)
    return dict(zip(names, values.tolist(), strict=True))


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("row", ["{},{}", "{}\t{}", '"{}";"{}"'])
@pytest.mark.parametrize("names", NAMES, ids=" ".join)
def test_names_in_a_long_table(saved, names, row, listed):
    runs = runs_of(names)
    rows = [row.format(name, runs[name][n]) for n in range(4) for name in names]
    path = saved(" / ".join([row.format("scenario", "value"), "# a comment, really", *rows]))
    flags = [",".join(f'"{name}"' for name in names)] * listed
    assert values_of(read(path, *flags)) == runs


@pytest.mark.parametrize("labels", ["", "Run", "#", "untitled"])
@pytest.mark.parametrize("names", [NAMES[n] for n in (0, 1, 6, 7, 9)], ids=" ".join)
def test_names_in_a_wide_table(saved, names, labels):
    runs = runs_of(names)
    rows = [names, *zip(*runs.values(), strict=True)]
    if labels:
        rows = [[n or labels.replace("untitled", ""), *row] for n, row in enumerate(rows)]
    path = saved(" / ".join(["Clinic study", "", *(",".join(map(str, row)) for row in rows)]))
    assert values_of(read(path)) == runs
    assert values_of(read(path, ",".join(f'"{name}"' for name in names))) == runs


@pytest.mark.parametrize(
    ("text", "designs", "expected", "note"),
    cases(
        under_x=("x,value / a,1 / b,2", [], {"a": [1], "b": [2]}, ""),
        case=("name,value / Ab,1 / ab,2", [], {"Ab": [1], "ab": [2]}, "'Ab' and 'ab'"),
        spacing=("name,value / a b,1 / ab,2", [], {"a b": [1], "ab": [2]}, "'a b' and 'ab'"),
        padding=("name,value / a,1 / a ,2", [], {"a": [1, 2]}, "one design: 'a' and 'a '"),
        listed=("name,value / A,1 / a,2", ["A,B"], {"A": [1, 2]}, "one design: 'A' and 'a'"),
        numbers=("x,value / 1.1,1 / 1.10,2", [], {"1.1": [1, 2]}, "'1.1' and '1.10'"),
        numerals=("name,value / 1.1,1 / 1.10,2", [], {"1.1": [1], "1.10": [2]}, "same number"),
        typo=("name,value / 1,1 / 2,2 / 3o,3", [], {"1": [1], "2": [2], "3o": [3]}, "'3o' among"),
        padded_numbers=("design,value / 0.50,1 / 1.25,2", [], {"0.5": [1], "1.25": [2]}, ""),
        narrower=("name,value / a,1 / b,2 / c,3", ["a,b"], {"a": [1], "b": [2], "c": [3]}, "(c)"),
        early_failure=("name,value / a,1 / b, / b,2", [], {"a": [1], "b": [2]}, "line 3"),
        hashed_failure=("name,value / #1, / #1,2", [], {"#1": [2]}, "line 2"),
        only_failure=("name,value / a,1 / b,", [], {"a": [1]}, "1 failed run"),
        before_a_header=(
            "name,value / a,1 / a, / Day two, / name,value",
            [],
            {"a": [1]},
            "line 3)",
        ),
        footnote=("name,value / a,1 / , / By Ann,", [], {"a": [1]}, "'By Ann' is taken for a"),
        switches=("n,on,value / 1,TRUE,2", ["n=1", "on=True,False"], {"n=1, on=True": [2]}, ""),
        unheaded=("a,,c / 1.5,2.5,3.5", [], {"a": [1.5], "c": [3.5]}, "Column 2 has no heading"),
        declared=("sep=; / a;b / 1,5;2,5", [], {"a": [1.5], "b": [2.5]}, "read as the designs"),
        unlisted_column=("a,b,c / 1.5,2.5,3", ["a,b"], {"a": [1.5], "b": [2.5]}, "not read: c"),
    ),
)
def test_what_is_done_with_a_name_is_said(saved, text, designs, expected, note):
    runs = read(saved(text), *designs)
    assert values_of(runs) == expected
    assert note in notes_of(runs) if note else not runs.notes


@pytest.mark.parametrize(
    ("text", "message"),
    cases(
        struck_out=("name,value / a,1 / #a,2", "line 3: '#a' may start a comment or a row"),
        lone_comment=("name,value / a,1 / # seed,2", "line 3: '# seed' may start a comment"),
        hashed_label=("run,name,value / #1,a,2", "line 2: '#1' may start a comment"),
        hashed_bad_value=("name,value / #1,2 / #1,oops", "line 3: the value cell 'oops'"),
        error=("name,value / a,1 / #REF!,2", "line 3: .*spreadsheet error"),
        no_name=("name,value / a,1 / ,2", "line 3: the name cell '' is empty"),
        stray=("name,value / a,1 / crashed / a,2", "line 3: 'crashed' is not a row"),
        above=("a,1 / name,value / a,2", "line 1: this row of 'a' looks like data above"),
        mistyped=("x,value / 1,1 / 2,2 / 3o,3", "line 4: the x cell '3o'"),
        currency=('name,value / a,"$1,053.86"', r"currency sign '\$'"),
        variables=("n,rule,seed,value / 1,a,1,2", "--x-column n,rule."),
        no_header=("a,1.5 / b,2.5 / a,1.6", "no column is named"),
        setting=("servers,lost / 1,5.2 / 1,5.3 / 2,4.1 / 2,4.4", "'servers' holds only whole"),
        levels=("load,lost / .5,5.2 / .7,5.3 / .5,4.1 / .7,4.4", "'load' takes the same few"),
        steps=("load,lost / .5,5.2 / .6,5.3 / .7,4.1", "'load' goes in equal steps"),
        scales=("busy,served / .51,520.5 / .66,530.5", "'busy' is on another scale"),
        outputs=("cost,wait / 5.1,5.2 / 5.6,5.3", "no column is named 'x' or 'value'"),
        more_outputs=("bed wait,queue length / 5.1,5.2 / 5.6,5.3", "no column is named 'x'"),
        spoilt_number=("rep,about 1,2,3 / 1,5.1,5.2,5.3", "no column is named"),
        transposed=(",rep1,rep2 / a,5.2,5.1 / b,5.3,5.5", "no column is named"),
        units=("a,b / min,sec / 5.1,5.2 / 5.6,5.3", "list their names in --designs"),
        title=("A title,v2 / [run],n,[step] / 1,2,3 / 1,2,4", r"line 2: .*among '\[run\]', 'n'"),
    ),
)
def test_a_name_in_doubt_is_refused(saved, text, message):
    with pytest.raises(TableError, match=message):
        read(saved(text))


@pytest.mark.parametrize("wide", [False, True])
def test_the_work_grows_no_faster_than_the_table(saved, wide):
    def calls(size):
        names = [f"s{n}" for n in range(size)]
        long = " / ".join(["name,value", *(f"{name},1.5 / {name},2.25" for name in names)])
        rows = " / ".join(map(",".join, [names, ["1.5"] * size, ["2.25"] * size]))
        path = saved(rows if wide else long)
        with cProfile.Profile() as profile:
            assert len(read(path).designs) == size
        return sum(entry.callcount for entry in profile.getstats())

    assert calls(400) < 4.5 * calls(100)


def test_a_whole_seed_is_one_label_however_it_is_printed(saved):
    runs = read(saved("name,seed,value / a,101.0,1 / b,101,2 / a,1e+05,3 / b,s1,4 / a,0.5,5"))
    assert runs.streams == ["101", "101", "100000", "s1", "0.5"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Scenario name / A / #2 plan / # retired / B", ["A", "#2 plan", "B"]),
        ("Our options /  / rule / a;b / c", ["a;b", "c"]),
        ("scenario / 1.1 / 1.10", ["1.1", "1.10"]),
        ("x / 2 / 1.5", [2, 1.5]),
        ("rate / 2 / 1", [{"rate": 2}, {"rate": 1}]),
        ("Options / n;on / 1;true / 2;FALSE", [{"n": 1, "on": True}, {"n": 2, "on": False}]),
    ],
)
def test_a_list_of_designs(saved, text, expected):
    assert parse_designs([str(saved(text))]).tolist() == expected


@pytest.mark.parametrize(
    "text", ["A / B / C", "Plan A / Plan B", "1 / 2", "a,1 / b,2", "a,fifo / b,fifo"]
)
def test_a_list_of_designs_needs_a_header(saved, text):
    with pytest.raises(TableError, match="header"):
        parse_designs([str(saved(text))])


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["True,False"], [True, False]),
        (["rush?=true,False"], [{"rush?": True}, {"rush?": False}]),
        (["2nd shift (h) = 4", "[a].b=c d"], [{"2nd shift (h)": 4, "[a].b": "c d"}]),
        (["08:00,9:30"], ["08:00", "9:30"]),
        (['"1.1", "1.10","a, b","True"'], ["1.1", "1.10", "a, b", "True"]),
        (["base,n=2"], ["base", "n=2"]),
        (["wait<=5,none"], ["wait<=5", "none"]),
    ],
)
def test_designs_on_the_command_line(texts, expected):
    assert repr(parse_designs(texts).tolist()) == repr(expected)


def test_two_spellings_of_a_number_in_doubt_are_named(saved):
    with pytest.raises(TableError, match=r"'1.1' and '1.10' in 'name' are the same number"):
        read(saved("name,value / 1.1,1 / 1.10,2"), "1.1,2")
    with pytest.raises(ValueError, match=r"'1.1' and '1.10' are the same number.*quotes"):
        parse_designs(["1.1,1.10,2"])
