import csv
import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocbag_jax as ocbag
from experiments import paper
from experiments.paper_setup import EXPERIMENTS, Line
from ocbag_jax import OCBAG, Problem, problems
from ocbag_jax._src.studies.blocks import Outcomes
from ocbag_jax._src.studies.study import _rechunked
from tests.support import DESIGNS, POLICIES, assert_same_rate, bowl

# From an independent prototype, with at least 10,000 macro-replications each.
REFERENCE = [
    (Line(1, "OSD"), 1000, 0.862),
    *((Line(1, "OCBAG", k, 0), 1000, pcs) for k, pcs in [(0.5, 0.934), (1, 0.946), (2, 0.960)]),
    *(
        (Line(1, name, 0.5, 1), 1000, pcs)
        for name, pcs in [("OCBAG", 0.905), ("Bc", 0.898), ("Ba", 0.888)]
    ),
    (Line(2, "OSD"), 45_000, 0.796),
    (Line(2, "OCBAG", 0.5, 1), 19_700, 0.793),
    (Line(2, "OCBAG mirror", 0.5, 1), 19_700, 0.774),
    *((Line(2, "OCBAG", k, 0), 45_000, pcs) for k, pcs in [(0.5, 0.907), (1, 0.928), (2, 0.943)]),
    (Line(3, "OSD"), 10_000, 0.810),
    (Line(3, "OCBAG", 0.5, 1), 8000, 0.563),
    (Line(3, "OCBAG mirror", 0.5, 1), 8000, 0.925),
    (Line(4, "OSD"), 10_000, 0.931),
    (Line(4, "OCBAG", 0.5, 1), 5900, 0.003),
    (Line(4, "OCBAG mirror", 0.5, 1), 5900, 0.918),
]


@pytest.mark.slow
@pytest.mark.parametrize(("line", "budget", "expected"), REFERENCE, ids=str)
def test_the_papers_experiments_match_the_reference(line, budget, expected, request):
    if line.experiment > 1:
        request.getfixturevalue("optimised")
    policy = EXPERIMENTS[line.experiment].policies[line.policy]
    curve = ocbag.estimate_pcs(line.problem(), policy, [budget])
    assert_same_rate(curve.pcs[0], expected, 10_000, 10_000)


@pytest.mark.slow
def test_the_figure_command_writes_tidy_numbers(tmp_path, capsys):
    paper.main([4], quick=True, out=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "experiment-4.csv",
        "figure-8.png",
        "figure-9.png",
    ]
    with (tmp_path / "experiment-4.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["policy"] for row in rows} == {"OCBAG", "OCBAG mirror", "OSD"}
    assert (rows[0]["seed"], rows[0]["jax"]) == ("0", jax.__version__)
    assert "| 4 | OSD | 10,000 | 0.931 |" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("name", ["OCBAG", "OSD", "OCBA", "Spline"])
def test_pcs_in_float32_does_not_depend_on_units_or_origins(name, request):
    size, study = 4096, {"budgets": [100]}
    if name == "Spline":  # in the shape of test_spline's studies, whose program it then shares
        request.getfixturevalue("optimised")
        size, study = 512, {"budgets": [60, 70, 80, 90, 100], "reported": True}

    def pcs(shift=0.0, width=1.0, scale=1.0, level=0.0):
        problem = Problem.from_function(
            lambda x: level + scale * bowl((x - shift) / width),
            shift + width * DESIGNS,
            scale,
            scale / width,
        )
        return ocbag.estimate_pcs(problem, POLICIES[name], macro_reps=size, **study).pcs[-1]

    usual, extremes = pcs(), (1e-6, 1e6)
    changes = [{"shift": 1000}, {"level": 1000}, {"level": -1000}]
    for change in changes + [
        {"width": w, "scale": s} for w in (1, *extremes) for s in (1, *extremes)
    ]:
        assert_same_rate(pcs(**change), usual, size, size)


@pytest.mark.slow
def test_a_float32_simulator_far_from_zero_and_a_python_one_agree_with_the_function():
    def far(x, key):
        noise = jax.random.normal(key, (2,))
        return 1000 + bowl(x - 1000) + noise[0], 2 * (x - 1000.23) + noise[1]

    def plain(x, rng):
        return bowl(x) + rng.normal(), 2 * (x - 0.23) + rng.normal()

    usual = ocbag.estimate_pcs(Problem.from_function(bowl, DESIGNS), OCBAG(), [10, 40], 4096).pcs
    for problem, size in [
        (Problem.from_simulator(far, 1000 + DESIGNS, true_means=bowl(DESIGNS)), 4096),
        (Problem.from_callable(plain, DESIGNS, true_means=bowl(DESIGNS)), 300),
    ]:
        assert_same_rate(
            ocbag.estimate_pcs(problem, OCBAG(), [10, 40], size).pcs, usual, size, 4096
        )


def test_two_designs_have_the_closed_form_pcs_and_opportunity_cost():
    problem = Problem.from_function(lambda x: 0.2 * x, [0, 1], maximize=True)
    curve = ocbag.estimate_pcs(problem, ocbag.policies.EqualAllocation(), [100], 20_000)
    assert_same_rate(curve.pcs[0], 0.841345, 20_000)  # Φ(0.2 / √(2/50))
    assert curve.opportunity_cost[0] == pytest.approx(0.2 * (1 - curve.pcs[0]))
    assert curve.stderr[0] == pytest.approx(np.sqrt(0.8413 * 0.1587 / 20_000), rel=0.03)


def test_budgets_are_met_exactly_in_the_callers_order_whatever_else_is_asked():
    problem = problems.random_quadratic(gradient_cost=1)
    curve = ocbag.estimate_pcs(problem, OCBAG(), [1001, 8, 77, 77], 4096)
    assert (curve.budgets.tolist(), curve.spent.tolist()) == ([1001, 8, 77, 77], [1000, 8, 76, 76])
    assert curve.pcs[0] == ocbag.estimate_pcs(problem, OCBAG(), [1001], 4096).pcs[0]


def test_a_sweep_compiles_each_policy_once_and_pairs_its_differences(tmp_path):
    traces = []

    @dataclasses.dataclass(frozen=True)
    class Counted(OCBAG):
        def allocate(self, state, size):
            traces.append(1)
            return super().allocate(state, size)

    settings = {"variance_ratio": [0.5, 2], "gradient_cost": [0, 1]}
    policies = {"counted": Counted(), "same": OCBAG(), "OSD": ocbag.OSD()}
    table = ocbag.sweep(problems.random_quadratic, policies, [100], 4096, parameters=settings)
    ocbag.estimate_pcs(problems.random_quadratic(variance_ratio=9), Counted(), [777], 5000, seed=3)
    assert len(traces) == 1
    first, same, osd = table.rows[:3]
    assert (len(table.rows), same["difference"], same["difference_stderr"]) == (12, 0, 0)
    assert osd["difference"] == pytest.approx(osd["pcs"] - first["pcs"])
    assert 0 < osd["difference_stderr"] < np.hypot(osd["stderr"], first["stderr"])
    assert table.curve("OSD", variance_ratio=0.5, gradient_cost=0).pcs[0] == osd["pcs"]
    table.to_csv(tmp_path / "table.csv")
    assert len((tmp_path / "table.csv").read_text().splitlines()) == 13


@pytest.mark.parametrize("macro_reps", [32, 512])
def test_the_best_design_scores_as_correct_in_blocks_of_any_size(macro_reps):
    curve = ocbag.estimate_pcs(problems.random_quadratic(), OCBAG(), [1000], macro_reps)
    assert_same_rate(curve.pcs[0], 0.946, macro_reps, 10_000)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 5))
def test_blocks_of_any_size_are_counted_once_and_in_order(size, chunk, count):
    numbers = np.arange(size * count)
    blocks = (Outcomes(part, None, part, part, part) for part in numbers.reshape(count, size))
    assert [piece.regret.tolist() for piece in _rechunked(blocks, chunk)] == [
        numbers[start : start + chunk].tolist() for start in range(0, len(numbers), chunk)
    ]


def test_the_budget_to_match():
    def curve(pcs):
        zeros = dict.fromkeys(["stderr", "opportunity_cost", "spent"], np.zeros(3))
        return ocbag.Curve(
            budgets=np.array([300, 100, 200]), pcs=np.array(pcs), macro_reps=1, **zeros
        )

    strong, weak = curve([0.9, 0.5, 0.7]), curve([0.6, 0.4, 0.55])
    assert ocbag.budget_to_match(strong, 0.8) == pytest.approx(250)
    assert ocbag.budget_to_match(strong, weak) == pytest.approx(150)
    assert ocbag.budget_to_match(strong, weak, budget=200) == pytest.approx(125)
    assert ocbag.budget_to_match(strong, 0.1) == 100
    assert ocbag.budget_to_match(weak, strong) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"variance_ratio": "abc"}}, "must list at least one value"),
        ({"devices": 2}, "devices must list JAX devices"),
        ({"devices": []}, "devices must list JAX devices"),
    ],
)
def test_a_sweep_names_a_bad_argument(arguments, message):
    with pytest.raises(ValueError, match=message):
        ocbag.sweep(problems.random_quadratic, [OCBAG()], **arguments)
