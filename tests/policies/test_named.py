"""Named designs, KN, and common random numbers."""

import collections

import jax
import numpy as np
import pytest
from scipy import stats

import ocbag_jax as ocbag
from experiments.named_designs import scenarios, slippage
from ocbag_jax import Problem, Selector, policies
from tests.oracles.kn import kn

MEANS = {"base": 1.0, "low_$5_or_$10": 0.5, "_old": 1.2, "=1+1": 0.0, "<b>": 0.6}
NAMES = list(MEANS)
GUARANTEE = {"confidence": 0.95, "tolerance": 0.5}


def noisy(name, rng):
    return MEANS[name] + rng.normal()


def shared(name, rng):
    """On common random numbers the outputs have a correlation of 0.99."""
    return MEANS[name] + 10 * rng.normal() + rng.normal(size=5)[NAMES.index(name)]


@pytest.mark.parametrize("policy", [None, "kg", "ocba"])
def test_names_are_selected_and_stay_text(policy, tmp_path):
    result = ocbag.select(
        Problem.from_callable(noisy, NAMES), policy, 3000, confidence=0.95, log=tmp_path / "log"
    )
    assert (result.best_design, result.confirmed, result.designs) == ("=1+1", True, NAMES)
    assert "&lt;b&gt;" in result._repr_html_()
    assert ",=1+1" not in (tmp_path / "log").read_text()
    labels = result.plot(tmp_path / "names.png").axes[0].get_yticklabels()
    assert {label.get_text().replace("\\", "") for label in labels} == set(NAMES)


def test_a_jax_simulator_takes_names():
    problem = Problem.from_simulator(lambda name, key: MEANS[name] + jax.random.normal(key), NAMES)
    assert ocbag.select(problem, budget=600).best_design == "=1+1"


@pytest.mark.slow
def test_the_adaptive_policies_beat_equal_shares_and_a_sweep_keeps_their_names(tmp_path):
    named = {"_old": "ea", "low_$5_or_$10": policies.TopTwo(), "=1+1": policies.KnowledgeGradient()}
    table = ocbag.sweep(scenarios(0.15 * np.arange(10)), named, [800], 1024)
    assert all(row["difference"] > 4 * row["difference_stderr"] for row in table.rows[1:])
    legend = table.plot(tmp_path / "curves.png").axes[0].get_legend()
    assert [text.get_text().replace("\\", "") for text in legend.get_texts()] == list(named)
    table.to_csv(tmp_path / "table.csv")
    assert "\n'=1+1," in (tmp_path / "table.csv").read_text()


def test_the_knowledge_gradient_takes_the_design_that_its_formula_gives():
    rng = np.random.default_rng(0)
    for _ in range(10):
        counts, means = rng.integers(5, 40, 5), rng.normal(size=5) / 3
        selector = Selector(NAMES, "kg", confirm=0)
        selector.tell_summary(NAMES, means, 1.0, counts)
        change = np.sqrt(1 / (counts * (counts + 1)))
        z = -np.abs(means - [np.delete(means, n).min() for n in range(5)]) / change
        assert selector.ask(1) == [
            NAMES[np.argmax(change * (z * stats.norm.cdf(z) + stats.norm.pdf(z)))]
        ]


@pytest.mark.parametrize("seed", range(3))
def test_kn_makes_the_runs_of_the_published_procedure(seed, tmp_path):
    values = (
        np.random.default_rng(seed).normal(size=(5, 500))
        + np.array(list(MEANS.values()))[:, None] / 2
    )
    made = collections.Counter()

    def replay(name, rng):
        made[name] += 1
        return values[NAMES.index(name), made[name] - 1]

    problem, (best, counts) = (
        Problem.from_callable(replay, NAMES, name="replay"),
        kn(values, 20, 0.95, 0.5),
    )
    early = ocbag.select(problem, "kn", int(counts.sum()) - 1, log=tmp_path / "log", **GUARANTEE)
    assert (early.guaranteed, early.stopped_by) == (False, "budget")
    assert "the budget ended first" in repr(early)
    result = ocbag.select(problem, "kn", 5000, log=tmp_path / "log", **GUARANTEE)
    assert (result.best_index, result.counts.tolist(), result.guaranteed) == (
        best,
        counts.tolist(),
        True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("common", [False, True])
def test_kn_keeps_its_guarantee_in_a_study_and_spends_as_the_oracle_does(common):
    curve = ocbag.estimate_pcs(
        slippage(10, 0.5, 0.5), "kn", [10**5], 2048, common_random_numbers=common, **GUARANTEE
    )
    noise = np.random.default_rng(0).normal(size=(200, 10, 400)) * (0.5**0.5 if common else 1)
    spent = [kn(one + 0.5 * (np.arange(10) > 0)[:, None], 20, 0.95, 0.5)[1].sum() for one in noise]
    assert (curve.pcs[0] > 0.95 - 3 * curve.stderr[0], curve.stopped_early[0]) == (True, 1)
    assert abs(curve.spent[0] - np.mean(spent)) < 4 * np.std(spent) * np.sqrt(1 / 200 + 1 / 2048)


@pytest.mark.parametrize("size", [5, 20])
def test_kns_screening_equals_its_definition_and_keeps_the_first_of_a_tie(size):
    rng, screen = np.random.default_rng(0), jax.jit(policies.KN().screen)
    for runs in (1, 6, 100):
        alive, totals = rng.random(size) < 0.8, rng.integers(4, size=size) * 1.0
        reaches = np.triu(rng.uniform(0, 5, (size, size)), 1)
        allowed = np.maximum(reaches + reaches.T - 0.5 * runs / 2, 0)
        lead, later = totals[:, None] - totals, np.tri(size, k=-1, dtype=bool)
        beaten = (lead > allowed) | ((lead == 0) & (allowed == 0) & later)
        found = screen(alive, totals, runs, reaches + reaches.T, 0.5)
        np.testing.assert_array_equal(found, alive & ~beaten[:, alive].any(axis=1))
    assert found.sum() == 1


def test_kn_says_what_it_needs(tmp_path):
    problem = Problem.from_callable(noisy, NAMES)
    with pytest.raises(ValueError, match=r"needs a confidence.*tolerance"):
        ocbag.select(problem, "kn", confidence=0.95)
    ocbag.select(problem, "ocba", 150, log=tmp_path / "log")
    with pytest.raises(ValueError, match="own order of runs"):
        ocbag.select(problem, "kn", log=tmp_path / "log", **GUARANTEE)


def test_replication_j_of_every_design_gets_the_same_stream_and_the_pairing_pays():
    firsts = collections.defaultdict(list)

    def recorded(name, rng):
        firsts[name].append(rng.random())
        return shared(name, rng)

    problem = Problem.from_callable(recorded, NAMES)
    result = ocbag.select(problem, budget=400, common_random_numbers=True)
    longest = max(firsts.values(), key=len)
    assert all(draws == longest[: len(draws)] for draws in firsts.values())
    assert (result.best_design, result.pcs > 0.95, ocbag.select(problem, budget=400).pcs < 0.8) == (
        "=1+1",
        True,
        True,
    )


def test_a_selector_pairs_by_seed_as_scipy_does():
    selector, seeds = Selector(NAMES[:2], "ea"), list(range(100, 130))
    values = [[shared(name, np.random.default_rng(seed)) for seed in seeds] for name in NAMES[:2]]
    selector.tell(NAMES[0], values[0], seed=seeds)
    selector.tell(NAMES[1], values[1][::-1], replication=seeds[::-1])
    assert selector.result().pcs == pytest.approx(1 - stats.ttest_rel(*values).pvalue / 2, abs=0.01)
    selector.tell(NAMES[0], 1.0, seed=7)
    assert selector.replications_for([*NAMES[:2], NAMES[1]]) == [130, 7, 130]
    with pytest.raises(ValueError, match="replication 7 twice"):
        selector.tell(NAMES[0], 1.0, seed=7)


@pytest.mark.slow
def test_common_numbers_pay_with_numeric_designs_and_never_overclaim():
    x = np.linspace(0, 1, 11)

    def problem(sign):
        def simulate(x, key):
            own = jax.random.normal(key, (12,))
            return (
                3 * (x - 0.32) ** 2
                + sign ** jax.numpy.rint(10 * x) * own[11]
                + 0.05 * own[(10 * x + 0.5).astype(int)]
            )

        return Problem.from_simulator(simulate, x, true_means=3 * (x - 0.32) ** 2, gradient=None)

    settings = {"reported": True, "confirm": 0, "common_random_numbers": True}
    alike, opposed = (
        ocbag.estimate_pcs(problem(sign), None, [220], 128, **settings) for sign in (1.0, -1.0)
    )
    assert alike.pcs[0] > 0.9
    assert opposed.reported_pcs[0] - opposed.pcs[0] < 0.05 + 3 * opposed.stderr[0]
