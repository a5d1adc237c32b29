"""KrigingOCBAG from values alone, beside BoTorch and Optuna. Needs `pip install botorch optuna`."""

import time
import warnings
from collections.abc import Callable
from typing import Annotated

import jax
import numpy as np
import typer

import ocbag_jax as ocbag
from experiments.output import print_table
from experiments.several_variables import POLICIES, PROBLEMS

BUDGETS = (300, 1000)
RUNS_A_TRIAL = 5
Measure = Callable[[int, int], np.ndarray]  # that many values at the design with that index


def with_optuna(designs: np.ndarray, measure: Measure, seed: int) -> list[int]:
    """TPE on the mean of a few runs a trial. The pick is the best mean over repeated trials."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True))
    levels, seen, picks = [np.unique(column) for column in designs.T], {}, []

    def objective(trial: optuna.Trial) -> float:
        x = [axis[trial.suggest_int(f"x{n}", 0, len(axis) - 1)] for n, axis in enumerate(levels)]
        index = int(np.flatnonzero((designs == x).all(axis=1))[0])
        seen.setdefault(index, []).append(measure(index, RUNS_A_TRIAL).mean())
        return seen[index][-1]

    for budget in BUDGETS:
        study.optimize(objective, budget // RUNS_A_TRIAL - len(study.trials))
        picks.append(min(seen, key=lambda index: np.mean(seen[index])))
    return picks


def with_botorch(designs: np.ndarray, measure: Measure, seed: int) -> list[int]:
    """`SingleTaskGP` and qLogNEI, on four designs a round. The pick is the best posterior mean."""
    import torch
    from botorch.acquisition.logei import qLogNoisyExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf_discrete
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    points = torch.tensor((designs - designs.min(axis=0)) / np.ptp(designs, axis=0))
    runs, picks, tried, means = 10, [], [], []
    chosen = np.random.default_rng(seed).choice(len(designs), 10, replace=False).tolist()
    while len(picks) < len(BUDGETS):
        tried += chosen
        means += [-measure(index, runs).mean() for index in chosen]
        model = SingleTaskGP(points[tried], torch.tensor(means)[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        room = BUDGETS[len(picks)] // runs - len(tried)
        if not room:
            picks.append(int(model.posterior(points[:, None]).mean.argmax()))
        acquisition = qLogNoisyExpectedImprovement(model, points[sorted(set(tried))])
        best = optimize_acqf_discrete(acquisition, min(room or 4, 4), points)[0]
        chosen = torch.cdist(best, points).argmin(dim=1).tolist()
    return picks


def score(peer: Callable, problem: ocbag.Problem, seed: int) -> np.ndarray:
    """The opportunity cost at each budget."""
    instance = problem.instance(jax.random.key(seed))
    regrets, rng = np.asarray(instance.regrets, float), np.random.default_rng(seed)
    sd = np.broadcast_to(instance.simulator.value_sd, regrets.shape)

    def measure(index: int, runs: int) -> np.ndarray:
        return rng.normal(regrets[index], sd[index], runs)

    with warnings.catch_warnings(action="ignore"):
        return regrets[peer(np.asarray(problem.designs), measure, seed)]


def main(
    problem: Annotated[list[str] | None, typer.Option(help=f"Any of {tuple(PROBLEMS)}.")] = None,
    macro_reps: int = 12,
) -> None:
    """Print each one's opportunity cost at budgets of 300 and 1,000, and its CPU time."""
    rows = []
    for name in problem or ("bowl2", "camel", "hartmann3"):
        model = PROBLEMS[name]()

        def ours(size: int, model: ocbag.Problem = model) -> np.ndarray:
            return ocbag.estimate_pcs(model, POLICIES["values"], BUDGETS, size).opportunity_cost

        ours(5 * macro_reps)  # compiles
        started = time.process_time()
        cost = ours(5 * macro_reps)
        taken = (time.process_time() - started) / (5 * macro_reps)
        rows.append([name, "KrigingOCBAG", " / ".join(f"{c:.4f}" for c in cost), taken])
        for label, peer in {"BoTorch": with_botorch, "Optuna": with_optuna}.items():
            started = time.process_time()
            costs = np.array([score(peer, model, seed) for seed in range(macro_reps)])
            spread = zip(costs.mean(axis=0), costs.std(axis=0) / macro_reps**0.5, strict=True)
            cells = " / ".join(f"{mean:.4f} ± {error:.4f}" for mean, error in spread)
            rows.append([name, label, cells, (time.process_time() - started) / macro_reps])
            typer.echo(rows[-1], err=True)
    print_table(["problem", "method", "opportunity cost", "CPU seconds a selection"], rows)


if __name__ == "__main__":
    typer.run(main)
