"""How near the mean relaxed loss is to 1 − PCS, as the temperature falls."""

import jax
import jax.numpy as jnp
import numpy as np
import typer

import ocbag_jax as ocbag
from experiments.named_designs import scenarios
from experiments.output import print_table
from ocbag_jax import policies

TEMPERATURES, BUDGET = (1.0, 0.3, 0.01), 300


def cases() -> list[tuple[str, ocbag.Problem, ocbag.Policy]]:
    """None of the problems is a quadratic."""
    curve = ocbag.Problem.from_function(
        lambda x: jnp.exp(2 * x) - 5 * x, np.linspace(0, 1, 15), 0.5, 2.0
    )
    gentle = ocbag.Problem.from_function(
        lambda x: jnp.exp(x) - 2 * x, np.linspace(-1, 1, 11), 0.3, 0.3
    )
    axis = np.linspace(-1, 1, 5)
    surface = ocbag.Problem.from_function(
        lambda x: jnp.log1p(2 * (x["a"] - 0.2) ** 2 + (x["b"] + 0.4) ** 2),
        ocbag.grid(a=axis, b=axis),
        1.0,
        2.0,
    )
    names = scenarios(0.15 * np.arange(10))
    return [
        ("names", names, policies.EqualAllocation()),
        ("names", names, ocbag.OCBA()),
        ("names", names, policies.TopTwo()),
        ("names", names, policies.LearnedIndependent()),
        ("a gentle curve", gentle, ocbag.OCBAG()),  # on the steep one it is never right
        ("a steep curve", curve, ocbag.SplineOCBAG()),
        ("a surface", surface, ocbag.KrigingOCBAG()),
    ]


def mean_losses(problem: ocbag.Problem, policy: ocbag.Policy, keys: jax.Array) -> jax.Array:
    def one(key: jax.Array) -> jax.Array:
        def loss(temperature: jax.Array) -> jax.Array:
            return ocbag.relaxed_rollout(problem, policy, key, BUDGET, temperature=temperature).loss

        return jax.vmap(loss)(jnp.array(TEMPERATURES))

    return jax.lax.map(jax.vmap(one), keys).mean(axis=(0, 1))


def main(macro_reps: int = 2000, seed: int = 0) -> None:
    """Print the table of docs/research.md."""
    rows, keys = [], jax.random.split(jax.random.key(seed), (max(macro_reps // 50, 1), 50))
    for name, problem, policy in cases():
        relaxed = jax.jit(mean_losses, compiler_options=ocbag.compiler_options())
        true = ocbag.estimate_pcs(problem, policy, [BUDGET], keys.size, seed + 1)
        losses = relaxed(problem, policy, keys).tolist()
        rows.append([type(policy).__name__, name, *losses, 1 - true.pcs[0]])
        typer.echo(rows[-1], err=True)
    print_table(["policy", "designs", *(f"loss at {t:g}" for t in TEMPERATURES), "1 − PCS"], rows)


if __name__ == "__main__":
    typer.run(main)
