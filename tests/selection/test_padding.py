"""Padding lets one compiled step serve many lists of designs, and changes no answer."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ocbag_jax as ocbag
from ocbag_jax import policies
from ocbag_jax._src.allocation.goals.verdict import DRAWS
from ocbag_jax._src.compiler import programs
from ocbag_jax._src.selection import decisions

pytestmark = pytest.mark.filterwarnings("ignore::ocbag_jax.SelectionWarning")

# The designs without padding compile for each size, so each case keeps to one.
NAMES = [f"plan {number}" for number in range(7)]
UNEVEN = np.array([4.0, 0.0, 1.0, 9.0, 2.5, 7.0, 5.5])
RATIOS = np.geomspace(0.01, 10, 7)
PLANE = np.stack(np.meshgrid(np.arange(4.0), np.arange(3.0)), axis=-1).reshape(-1, 2)
WIDE_PLANE = np.stack(np.meshgrid(np.arange(11.0), np.arange(7.0)), axis=-1).reshape(-1, 2)
BOUNDED = {"objective": "a", "constraints": {"b": (None, 0.5)}}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


CASES = {
    "spline": (UNEVEN, ocbag.SplineOCBAG(), False, {}),
    "top-two": (NAMES, policies.TopTwo(), False, {}),
    "ocba": (NAMES, ocbag.OCBA(), False, {}),
    "kriging": slow(PLANE, ocbag.KrigingOCBAG(), False, {}),
    "spline, gradients by ratios": slow(RATIOS, ocbag.SplineOCBAG(), True, {}),
    "kriging, gradients": slow(WIDE_PLANE, ocbag.KrigingOCBAG(), True, {}),
    "two designs": slow(UNEVEN[:2], ocbag.SplineOCBAG(), False, {}),
    "learned": slow(NAMES, policies.LearnedIndependent(), False, {}),
    "knowledge gradient": slow(NAMES, policies.KnowledgeGradient(), False, {}),
    "osd": slow(UNEVEN, ocbag.OSD(), False, {"tolerance": 0.1}),
    "ocbag": slow(UNEVEN, ocbag.OCBAG(), True, {"confirm": 0}),
    "ocba-m": slow(NAMES, policies.OCBAm(), False, {"top": 3}),
    "front": slow(NAMES, policies.TopTwo(), False, {"objective": ["a", "b"]}),
    "constraint": slow(NAMES, policies.TopTwo(), False, BOUNDED),
    "equal shares, constraint": slow(NAMES, policies.EqualAllocation(), False, BOUNDED),
    "common numbers": slow(NAMES, policies.TopTwo(), False, {"common_random_numbers": True}),
}


def told(designs, policy, gradients, options, seed):
    """A selector with random runs, at all designs or at some."""
    rng = np.random.default_rng(seed)
    selector = ocbag.Selector(designs, policy, **options)
    size = len(designs)
    means = rng.normal(size=(2, size)) * rng.choice([0.1, 0.5, 2])
    counts = rng.integers(5, 30, size)
    counts[3:] *= rng.random(max(size - 3, 0)) < rng.choice([0.7, 1])
    index = np.repeat(np.arange(size), counts)
    a, b = means[:, index] + rng.normal(size=(2, len(index)))
    x = [designs[i] for i in index]
    slopes = rng.normal(size=np.shape(x)) if gradients else None
    selector.tell(x, {"a": a, "b": b} if "objective" in options else a, slopes)
    return selector


def answers(selector, designs):
    plan = selector.ask(200)
    return selector.result(), np.array([sum(np.array_equal(x, d) for x in plan) for d in designs])


@pytest.mark.parametrize("designs, policy, gradients, options", CASES.values(), ids=CASES)
@given(seed=st.integers(0, 10**6))
@settings(max_examples=10)
def test_padding_changes_no_answer(designs, policy, gradients, options, seed):
    padded, plan = answers(told(designs, policy, gradients, options, seed), designs)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decisions, "takes_padding", lambda policy, grid: False)
        plain, plain_plan = answers(told(designs, policy, gradients, options, seed), designs)

    assert padded.selected.tolist() == plain.selected.tolist()
    width = np.nan_to_num(plain.upper - plain.lower, posinf=1)
    for name in ("means", "lower", "upper", "gap_lower", "gap_upper"):
        assert np.isclose(getattr(padded, name), getattr(plain, name), atol=0.01 * width).all()
    # Four standard errors of the difference between two shares of draws.
    error = 4 * np.sqrt(2 * 0.25 / DRAWS)
    assert padded.pcs == pytest.approx(plain.pcs, abs=error)
    assert padded.probability_selected == pytest.approx(plain.probability_selected, abs=error)
    assert padded.probability_best.sum() == pytest.approx(plain.probability_best.sum(), abs=0.05)
    # The draws matter to a plan only through the start of its confirmation.
    if (padded.pcs > 0.5, padded.pcs > 0.95) == (plain.pcs > 0.5, plain.pcs > 0.95):
        assert np.abs(plan - plain_plan).max() <= 2


@pytest.mark.parametrize(
    "lists",
    [
        [np.linspace(0, 1, 13), np.geomspace(0.001, 1, 32)[::-1], [0.9, 0.1], UNEVEN],
        [NAMES, NAMES[:2], [str(number) for number in range(32)]],
        [PLANE, PLANE[::-1][:7], 10**PLANE],
    ],
    ids=["numbers", "names", "vectors"],
)
def test_one_program_serves_any_number_order_spacing_and_confidence(lists):
    compiled = []
    for designs, confidence in zip(lists, [None, 0.9, 0.99, None], strict=False):
        problem = ocbag.Problem.from_callable(lambda x, rng: rng.normal(), designs)
        ocbag.select(problem, budget=140, confidence=confidence)
        compiled.append(set(programs._programs))
    assert all(later <= compiled[0] for later in compiled)


def test_two_numbers_are_compared_as_by_a_t_test():
    selector = ocbag.Selector([0.0, 4.0])
    selector.tell_summary([0.0, 4.0], [0.4, 0.0], 1.0, 50)
    result = selector.result()
    assert result.pcs == pytest.approx(stats.t.cdf(0.4 / np.sqrt(2 / 50), 98), abs=0.01)
    assert result.upper - result.means == pytest.approx(stats.t.ppf(0.975, 98) / 50**0.5, rel=0.1)


def test_a_users_policy_and_goal_see_no_padding():
    sizes = set()

    @dataclasses.dataclass(frozen=True)
    class Watched(policies.EqualAllocation):
        def shares(self, state):
            sizes.add(len(state.table.count))
            return super().shares(state)

    @dataclasses.dataclass(frozen=True)
    class Lowest(ocbag.Goal):
        def select(self, means):
            sizes.add(means.shape[1])
            return means[0] == means[0].min()

        def shortfall(self, means, selected):
            return (means[0] * selected).sum() - means[0].min()

    problem = ocbag.Problem.from_callable(lambda x, rng: x + rng.normal() / 9, UNEVEN)
    assert ocbag.select(problem, Watched(), 50).best_design == 0
    assert ocbag.select(problem, "ea", 50, goal=Lowest()).best_design == 0
    assert sizes == {len(UNEVEN)}
