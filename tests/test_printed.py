"""The comparison of the manual's outputs allows for rounding, and for little else."""

import pytest

from tests.printed import differences

FORMULA = "print(allocation.exact(supports, comparison, budget=20))"
REPORT = "print(ocbag.select(problem))"
FIELDS = "result = ocbag.select(problem)\nprint(result.best_design, result.pcs, result.spent)"
SET = "print(ocbag.select(problem, top=2).selected)"
STUDY = "print(ocbag.estimate_pcs(problem, policy, [200]).pcs)"
HEADLINE = "Best design: 0.6 (index 8), PCS 0.992\n1,000 replications"


@pytest.mark.parametrize(
    ("code", "printed", "shown"),
    [
        (FORMULA, "[0.39514  -0.6048 ] 3e-05\n", "[0.39513987 -0.6048601] 7.9e-05"),
        (REPORT, "Best design: 0.6 (index 8), PCS above 0.999\n870 replications", HEADLINE),
        (FIELDS, "1.0 0.97 110.0", "1.0 0.995 92.0"),
        (STUDY, "[0.36]", "[0.345]"),
    ],
)
def test_rounding_and_a_slightly_different_path_are_allowed(code, printed, shown):
    assert differences(code, printed, shown) == []


@pytest.mark.parametrize(
    ("code", "printed", "shown"),
    [
        (FORMULA, "0.396", "0.395"),
        (FORMULA, "-0.395", "0.395"),
        (FORMULA, "nan", "0.395"),
        (FORMULA, "dtype=float64", "dtype=float32"),
        (FORMULA, "True", "True\nTrue"),
        (FORMULA, "True 1", "True"),
        (REPORT, HEADLINE.replace("0.6 (index 8)", "0.62 (index 9)"), HEADLINE),
        (REPORT, HEADLINE.replace("0.992", "0.9"), HEADLINE),
        (REPORT, HEADLINE.replace("1,000", "2,000"), HEADLINE),
        (REPORT, HEADLINE.replace("replications", "runs"), HEADLINE),
        (REPORT, "", HEADLINE),
        (FIELDS, "120.0 0.995 92.0", "115.0 0.995 92.0"),
        (FIELDS, "{'rate': 1.5, 'servers': 4} 0.9", "{'rate': 1.5, 'servers': 3} 0.9"),
        (SET, "[1 3]", "[1 2]"),
        (STUDY, "[0.42]", "[0.345]"),
    ],
)
def test_another_word_selection_or_figure_is_a_difference(code, printed, shown):
    assert differences(code, printed, shown)
