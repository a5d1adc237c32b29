"""`ocbag next` on tables as people keep them."""

import json
import re

import numpy as np
import openpyxl
import pytest
from typer.testing import CliRunner

from ocbag_jax._src.command.app import app
from ocbag_jax._src.tables.csv_text import read_bytes, text_of
from tests.support import DESIGNS, ROOT, bowl, output_of, start_python

GRID = "--designs=-1:1:11"
X = np.tile(DESIGNS.round(1), 4)
VALUES = (bowl(X) + 0.01 * np.random.default_rng(0).normal(size=44)).round(4)
WIDE = VALUES.reshape(4, 11)


def table(header, *columns, separator=","):
    return (
        "\n".join([header, *(separator.join(map(str, row)) for row in zip(*columns, strict=True))])
        + "\n"
    )


CLEAN = table("x,value", X, VALUES)
SAME_AS_CLEAN = {
    "NA": table("x,value,gradient", X, VALUES, ["NA", "nan"] * 22),
    "savetxt": table("# x value", (f"{x:.18e}" for x in X), VALUES, separator=" "),
    "lined up": table("   x     value", (f"{x:6}" for x in X), VALUES, separator="   "),
    "summary": table("x,mean,sd,n", X[:11], WIDE.mean(0), WIDE.std(0, ddof=1), [4] * 11),
    "wide": table(",".join(map(str, X[:11])), *WIDE.T),
    "wide with an index": table(",".join(map(str, ["rep", *X[:11]])), range(4), *WIDE.T),
}
SAME_AS_CLEAN["wide with decimal commas"] = (
    SAME_AS_CLEAN["wide with an index"].replace(",", ";").replace(".", ",")
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def command(line):
    return CliRunner().invoke(app, line.split())


def answer(line):
    result = command(f"{line} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def advice(folder, content, flags=GRID):
    (folder / "runs.csv").write_text(content)
    return answer(f"next runs.csv {flags}")


@pytest.mark.parametrize("flags", [GRID, ""], ids=["given", "from the rows"])
@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_each_layout_gives_the_same_answer(folder, name, flags):
    found, expected = advice(folder, SAME_AS_CLEAN[name], flags), advice(folder, CLEAN)
    assert (found["counts"], found["best_design"]) == ([4] * 11, 0.2)
    np.testing.assert_allclose(found["means"], expected["means"], atol=1e-5)


def test_a_workbook(folder):
    book = openpyxl.Workbook()
    for row in [["Trial runs"], [], ["x", "value"], *zip(X.tolist(), VALUES.tolist(), strict=True)]:
        book.active.append(row)
    book.save(folder / "runs.xlsx")
    assert answer(f"next runs.xlsx {GRID}")["means"] == advice(folder, CLEAN)["means"]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (
            CLEAN + "0.2,\n0.4,NaN\n0.4\n",
            "3 failed runs are left out, for want of a value (lines 46, 47, 48)",
        ),
        (table("x,value,grad", X, VALUES, X), "'grad' is not used"),
        (CLEAN + CLEAN[8:], "Lines 46 to 89 repeat the rows from line 2"),
    ],
)
def test_what_the_user_should_know_is_said(folder, content, note):
    assert note in " ".join(advice(folder, content)["notes"])
    assert note in command(f"next runs.csv {GRID}").stdout


def test_outcomes_that_agree_by_chance_are_no_repeat(folder):
    outcomes = np.random.default_rng(0).random(440) < 0.2
    assert advice(folder, table("x,value", np.tile(X, 10), outcomes * 1))["notes"] == []


def test_a_file_that_does_not_exist_is_named_in_json_too():
    found = answer(f"next absent.csv {GRID}")
    assert (found["file_exists"], "no file absent.csv" in found["notes"][0]) == (False, True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("x,mean", X, VALUES), "needs the columns mean, sd and n"),
        ("x,mean,sd,n\n0.2,1,-1,4\n", "line 2: a row of a summary"),
        (CLEAN[8:], "may be designs or data"),
        ('# ocbag run log {"version": 3}\n', "upgrade"),
    ],
)
def test_what_could_be_misread_is_refused(folder, content, message):
    (folder / "runs.csv").write_text(content)
    result = command(f"next runs.csv {GRID}")
    assert (result.exit_code, message in result.stderr) == (2, True)


def test_narrower_designs_keep_the_earlier_rows(folder):
    found = advice(folder, CLEAN, "--designs 0.3,0.5,0.6")
    assert (found["designs"], found["best_design"], found["spent"]) == ([0.3, 0.5, 0.6], 0.3, 44)
    assert found["means"][0] == pytest.approx(bowl(0.3), abs=0.02)
    assert {step["design"] for step in found["next"]} <= {0.3, 0.5, 0.6}


@pytest.mark.slow
def test_several_variables_with_a_partial_derivative(folder):
    a, b = np.tile(np.mgrid[:7, :6].reshape(2, -1), 3)
    noise = np.random.default_rng(0).normal(size=(2, len(a))) / 20
    values, slopes = (a - 2) ** 2 + (b / 5 - 0.6) ** 2 * 9 + noise[0], 18 * (b / 5 - 0.6) + noise[1]
    content = table("b,value,a,gradient_b", b / 5, values, a, slopes)
    (folder / "designs.csv").write_text(
        table("a;b", a[:42], (f"{x / 5}".replace(".", ",") for x in b[:42]), separator=";")
    )
    for flags in ("--designs a=0:6:7 --designs b=0:1:6", "--designs designs.csv", "--x-column a,b"):
        found = advice(folder, content, flags)
        assert (found["best_design"], found["notes"]) == ({"a": 2, "b": 0.6}, [])
        assert isinstance(found["next"][0]["design"]["a"], int)


@pytest.mark.slow
def test_names_with_seeds_and_a_constraint(folder):
    rng, names = np.random.default_rng(0), np.repeat(["small", "medium", "large"], 30)
    cost = np.repeat([1, 2, 3], 30) + np.tile(50 * rng.normal(size=30), 3) + rng.normal(size=90) / 9
    wait = np.repeat([9, 4, 2], 30) + rng.normal(size=90) / 9
    content = table("scenario,seed,cost,wait", names, [*range(30)] * 3, cost, wait)
    found = advice(folder, content, "--objective cost --constraint wait<=5")
    assert (found["best_design"], found["pcs"] > 0.95) == ("medium", True)
    assert found["next"][0]["replications"][:2] == [30, 31]


@pytest.mark.slow
def test_a_log_says_its_own_designs_constraints_and_cost(folder):
    (folder / "model.py").write_text(
        "def simulate(x, rng):\n"
        "    return {'cost': x + rng.normal() / 99, 'wait': -x + rng.normal() / 99}"
    )
    ran = answer(
        f"run model.py {GRID} --objective cost --constraint wait<=-0.1 "
        "--finite-difference --budget 150 --log log.csv"
    )
    found = answer("next log.csv")
    assert (found["best_design"], found["spent"], found["counts"]) == (0.2, 150, ran["counts"])


def test_a_missing_package_and_a_strange_file_name_get_plain_lines(folder):
    (folder / "model.py").write_text("import no_such_simulator")
    assert "needs the package no_such_simulator" in command(f"run model.py {GRID}").stderr
    process = start_python(
        "-m",
        "ocbag_jax",
        "next",
        "運転.csv",
        "--designs=a,b",
        cwd=folder,
        PYTHONIOENCODING="cp1252",
    )
    assert "\\u904b" in output_of(process)


def test_a_row_of_totals_in_a_wide_table_is_not_taken_for_runs(folder):
    (folder / "runs.csv").write_text(SAME_AS_CLEAN["wide with an index"] + "Total" + ",9" * 11)
    result = command("next runs.csv")
    assert result.exit_code and "line 6: the row 'Total' is not a run" in result.output


def read_text(path, encoding, designs_given=False):
    return text_of(path, read_bytes(path), encoding, designs_given)


RESAVED = {
    "UTF-16": lambda text: text.encode("utf-16"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "sep line": lambda text: f"sep=,\n{text}".encode(),
    "quoted": lambda text: '"{}"{}{}'.format(*text.replace('"', '""').partition("\n")).encode(),
}


@pytest.mark.parametrize("form", RESAVED)
def test_a_log_that_was_saved_again_never_loses_what_its_first_line_says(form, tmp_path):
    path = tmp_path / "log.csv"
    log = (ROOT / "tests/fixtures/run-log-v2.csv").read_text()
    for text, cause in [(log, "constraints"), (log.replace('"wait": [null, 0.9]', ""), "designs")]:
        path.write_bytes(RESAVED[form](text))
        with pytest.raises(ValueError, match=f"this run log has.*{cause}"):
            read_text(path, None)
    rows = read_text(path, None, designs_given=True).candidates()
    assert ["0", "0", "0", "0.5", "a"] in (row.cells[:5] for row in rows)
    plain = (ROOT / "tests/fixtures/run-log-v1.csv").read_text()
    for word, maximized in [("false", False), ("true", True)]:
        path.write_bytes(RESAVED[form](re.sub('(?<="maximize": )[a-z]+', word, plain)))
        assert read_text(path, None).maximized is maximized


def test_it_says_what_it_read_and_its_count_and_cost_agree(folder):
    book = openpyxl.Workbook()
    book.active.append(["name", "value"])
    sheet = book.create_sheet("Runs")
    sheet.append(["Scenario", "Seed", "Cost", "Wait"])
    for seed in (101.0, 102.0):
        for name, cost in {"a": 1.25, "b": 2.5, "c": 0.5}.items():
            sheet.append([name, f"{seed}", cost + seed / 8, seed * cost])
    book.save(folder / "runs.xlsx")
    line = "next runs.xlsx --sheet runs --objective cost --designs a,b --policy ea"
    text, found = command(line).stdout, answer(line)
    assert text.startswith("Read 6 runs of 3 designs from the sheet 'Runs'.\nColumns: design 'Sc")
    assert "Designs: a, b, c\n" in text and "4 replications cost 4." in text
    assert found["read"] == {
        "sheet": "Runs",
        "layout": "runs",
        "columns": {
            "design": ["Scenario"],
            "value": ["Cost"],
            "replication": ["Seed"],
            "unused": ["Wait"],
        },
        "designs": ["a", "b", "c"],
        "runs": 6,
        "failed": 0,
    }
    assert (found["best_design"], found["next"][0]["replications"][0]) == ("a", 103)


def test_a_lone_objective_with_a_direction_is_told_of_maximize(folder):
    (folder / "runs.csv").write_text(CLEAN)
    result = CliRunner().invoke(app, ["next", "runs.csv", "--objective", "value:max"])
    assert (result.exit_code, "add --maximize" in result.stderr) == (2, True)
