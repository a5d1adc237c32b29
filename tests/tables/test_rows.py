"""Rows that are not replications are left out with a note, or refused."""

import numpy as np
import pytest

from ocbag_jax._src.tables.cells import TableError
from tests.tables.support import cases, notes_of, read, values_of

RUNS = {"A": [10.512, 11.304, 9.871], "B": [12.113, 13.457, 12.902]}
A, B = (" / ".join(f"{name},{value}" for value in RUNS[name]) for name in RUNS)
NUMBERED_A, NUMBERED_B = (
    " / ".join(f"{name},{n},{value}" for n, value in enumerate(RUNS[name], 1)) for name in RUNS
)
PLAIN, NUMBERED = "scenario,value", "scenario,Run no.,value"
WIDE = "A,B / 10.512,12.113 / 11.304,13.457 / 9.871,12.902"


@pytest.mark.parametrize(
    ("rows", "lines"),
    cases(
        total=([PLAIN, A, B, "Total,70.159"], "line 8"),
        first=([PLAIN, "Grand total:,70.2", A, B], "line 2"),
        twice=([PLAIN, A, B, "Total,70.159", "Total,140.318"], "lines 8, 9"),
        foreign=([PLAIN, A, B, "合計,70.159"], "line 8"),
        several=(
            [PLAIN, A, B, "Average value,11.7", "Std. dev.,1.4", "Max,13.457"],
            "lines 8, 9, 10",
        ),
        subtotals=([PLAIN, A, "A Total,31.687", B, "Mean of B,12.82"], "lines 5, 9"),
        footers=(
            [PLAIN, A, "Mean,10.56", "CI,1.8", B, "Mean,12.82", "CI,1.7"],
            "lines 5, 6, 10, 11",
        ),
        unlabelled=([PLAIN, A, "A,10.562", B, "B,12.824"], "lines 5, 9"),
        with_sd=(
            [PLAIN, A, "A,10.5623", "A,0.718", B, "B,12.824", "B,0.675"],
            "lines 5, 6, 10, 11",
        ),
        worded=([NUMBERED, NUMBERED_A, "A,mean,10.6", NUMBERED_B, "B,95% CI,1.7"], "lines 5, 9"),
        unnumbered=([NUMBERED, NUMBERED_A, "A,,10.56", "A,,1.8", NUMBERED_B], "lines 5, 6"),
        no_design=([NUMBERED, NUMBERED_A, NUMBERED_B, ",Total,70.159"], "line 8"),
        noted=(["scenario,value,kind", A, "A,10.56,average", B], "line 5"),
        wide=([WIDE, "10.562,12.824"], "line 5"),
    ),
)
def test_a_statistic_is_left_out(saved, rows, lines):
    runs = read(saved(" / ".join(rows)))
    assert values_of(runs) == RUNS
    assert len(runs.designs) == 2
    assert f"are left out ({lines}" in notes_of(runs)


@pytest.mark.parametrize("designs", [[], ["0.5,1"]])
def test_a_total_below_numeric_designs(saved, designs):
    runs = read(saved("x;value / 0,5;1,234 / 0,5;2,345 / Total;3,579"), *designs)
    assert values_of(runs) == {"0.5": [1.234, 2.345]}


def test_an_unnumbered_mean_in_every_design_needs_no_more_digits(saved):
    runs = read(saved("name,rep,value / a,1,11 / a,2,13 / a,,12 / b,1,14 / b,2,16 / b,,15"))
    assert values_of(runs) == {"a": [11, 13], "b": [14, 16]}


def test_a_total_in_a_summary(saved):
    runs = read(saved("name,mean,sd,n / a,1,1,4 / b,2,1,4 / Overall,1.5,1.1,8"))
    assert (values_of(runs), runs.summary[1].tolist()) == ({"a": [1], "b": [2]}, [4, 4])


def test_a_scenario_may_be_called_like_a_statistic(saved):
    expected = {"Min": [3.1, 3.3], "Base": [2.2, 2.5], "Average": [4.1, 4.4], "Total": [1.5, 1.2]}
    rows = [f"{name},{values[n]}" for n in range(2) for name, values in expected.items()]
    runs = read(saved(" / ".join([PLAIN, *rows])))
    assert (values_of(runs), "'Min' is read as a design" in notes_of(runs)) == (expected, True)
    runs = read(saved(f"{PLAIN} / {A} / Total,4"), "A,Total")
    assert (values_of(runs)["Total"], runs.notes) == ([4], [])


@pytest.mark.parametrize("decimals", [0, 1, 2, 4])
def test_runs_are_not_taken_for_statistics_by_chance(saved, decimals):
    rng = np.random.default_rng(decimals)
    for designs, count in rng.integers([1, 3], [4, 30], size=(15, 2)).tolist():
        values = rng.normal(5, 1, designs * count).round(decimals)
        rows = [f"d{n // count},{value}" for n, value in enumerate(values)]
        assert read(saved(" / ".join([PLAIN, *rows]))).value.tolist() == values.tolist()


def crossed(header, *levels):
    """A row for each combination, and a random value."""
    rng, rows = np.random.default_rng(0), [[]]
    for level in levels:
        rows = [[*row, item] for row in rows for item in level]
    return " / ".join([header, *(",".join(map(str, [*row, rng.random()])) for row in rows)])


@pytest.mark.parametrize(
    ("text", "message"),
    cases(
        items=(crossed("name,rep,what,value", "ab", [1, 2], "uv"), "'rep' and differ in 'what'"),
        two_keys=(crossed("name,rep,at,of,value", "ab", [1, 2], "uv", "pq"), "'at' and 'of'"),
        steps=(crossed("name,RunId,Step,value", "ab", [1, 2], range(5)), "'RunId'.*'Step'"),
        steps_alone=(crossed("name,time,value", "ab", range(5)), "steps in time.*'time'"),
        metrics=(crossed("name,KPI,value", "ab", ["wait", "cost"]), "'KPI' holds 'wait', 'cost'"),
        statistics=(crossed("name,what,value", "ab", ["mean", "sd"]), "rows are statistics"),
        half_width=("name,value,Half Width / a,5.1,0.2 / b,4.6,0.2", "'Half Width' is not an sd"),
        error=("name,mean,SE,n / a,5.1,0.2,9", r"standard error times sqrt\(n\)"),
        counted=("name,value,Reps / a,5.1,30 / b,4.6,30", "table of means"),
        wide=(f"{WIDE} / Mean,12.8", "line 5: the row 'Mean' is not a run"),
    ),
)
def test_parts_of_runs_are_refused(saved, text, message):
    with pytest.raises(TableError, match=message):
        read(saved(text))


@pytest.mark.parametrize(
    ("text", "note"),
    cases(
        variable=(crossed("name,rule,value", "ab", "uv"), "'rule' varies within a design (u, v)"),
        number=(crossed("name,rate,value", "ab", [1.5, 2]), "'rate' varies"),
        batch=(crossed("name,batch,rep,value", "ab", [8, 16], [1]), "'batch' varies"),
        restarted=(f"{NUMBERED} / A,1,2 / A,2,3 / A,1,4 / A,2,5", "share their design and their"),
        unnumbered=(f"{NUMBERED} / A,1,2 / A,2,3 / A,,4 / A,,5", "counted as runs (lines 4, 5)"),
        decided=("name,staff,value / a,1,2 / a,1,3 / b,2,4 / b,2,5", ""),
        output=("name,time,value / a,1.2,2 / a,1.4,3 / b,2.1,4 / b,2.7,5", ""),
        spread_of_a_run=("name,hw,value / a,.1,2 / a,.2,3 / b,.3,4 / b,.4,5", ""),
    ),
)
def test_rows_that_may_be_unlike_are_kept_and_named(saved, text, note):
    runs = read(saved(text))
    assert len(runs.value) == 4
    assert note in notes_of(runs) if note else not runs.notes
