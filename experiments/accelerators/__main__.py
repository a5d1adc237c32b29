"""Compile the package's programs for GPUs or a TPU, which the machine need not have.

It fails on any error, and on any Triton fusion that holds a concatenation. If the machine has an
accelerator, it also runs the studies there, and fails unless their PCS agree with the CPU's.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator, Sequence

import jax

from experiments.accelerators import hardware, targets
from experiments.accelerators.cases import CASES, Batched, Study, drawn_case
from experiments.accelerators.compiling import compile_case, compile_filled
from experiments.output import print_table
from ocbag_jax._src.compiler.programs import release_programs_if_crowded

Cases = Iterable[tuple[str, Study | Batched]]


def compile_all(cases: Cases, chosen: Sequence[targets.Target], fill: bool) -> list[str]:
    """Print a row for each case as it is compiled, and return the failures."""
    failures = []

    def cells(name: str, case: Study | Batched, target: targets.Target) -> list[str]:
        where = f"{name} with {case.designs} designs, for the {target.name}"
        try:
            if fill and isinstance(case, Study):
                found = compile_filled(case, target)
            else:
                found = compile_case(case, target)
        except Exception as error:  # the other programs still have something to tell
            failures.append(f"{where}: {type(error).__name__}: {error}")
            return [f"{case.size:,}", "failed", "", "", ""]
        failures.extend(f"{where}: a Triton fusion holds {fault}" for fault in found.faults)
        numbers = found.size, found.seconds, found.kernels, found.loops, found.bytes_each
        return [f"{number:,.0f}" for number in numbers]

    def rows() -> Iterator[list[str]]:
        for name, case in cases:
            figures = (cell for target in chosen for cell in cells(name, case, target))
            yield [name, str(case.designs), *figures]

    header = ["program", "designs"]
    for target in chosen:
        header += [f"{target.name}: block", "seconds", "kernels", "loops", "bytes"]
    print_table(header, rows())
    return failures


def run_all(cases: Cases, devices: Sequence[jax.Device], options: argparse.Namespace) -> list[str]:
    """Print a row for each study as it is run, and return the failures."""
    failures = []
    kind = f"{len(devices)} × {devices[0].device_kind}"
    cpu = jax.local_devices(backend="cpu")[:1]

    def cells(name: str, study: Study) -> list[object]:
        release_programs_if_crowded()
        try:
            on_devices = hardware.run_on(study, devices, options.macro_reps, options.seed)
            on_cpu = hardware.run_on(study, cpu, options.cpu_macro_reps, options.seed)
        except Exception as error:
            failures.append(f"{name} on {kind}: {type(error).__name__}: {error}")
            return ["failed", "", ""]
        if not hardware.agree(on_devices, on_cpu):
            both = f"{on_devices.pcs:.4f} on {kind}, and {on_cpu.pcs:.4f} on the CPU"
            failures.append(f"{name}: the PCS is {both}")
        speed_up = on_cpu.seconds_each / on_devices.seconds_each
        return [on_devices.pcs, on_cpu.pcs, f"{speed_up:.3g}"]

    rows = (
        [name, case.designs, *cells(name, case)] for name, case in cases if isinstance(case, Study)
    )
    print_table(["study", "designs", f"PCS on {kind}", "PCS on the CPU", "speed-up"], rows)
    return failures


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.accelerators", description=__doc__)
    parser.add_argument(
        "--programs",
        nargs="+",
        choices=CASES,
        default=list(CASES),
        metavar="NAME",
        help=f"by default all: {', '.join(CASES)}",
    )
    parser.add_argument(
        "--targets",
        nargs="*",
        choices=[*targets.GPUS, targets.TPU],
        help="by default both GPUs; with none, the studies are only run",
    )
    parser.add_argument("--seed", type=int, default=0, help="draws the sizes")
    parser.add_argument("--draws", type=_count, default=2, help="the sizes of each program")
    parser.add_argument(
        "--fill", action="store_true", help="fit each study's block to the target's memory"
    )
    parser.add_argument(
        "--run-on",
        choices=["gpu", "tpu", "cpu"],
        help="the devices that run the studies; by default the accelerators, if there are any",
    )
    parser.add_argument("--macro-reps", type=_count, default=32_768, help="of a study on those")
    parser.add_argument("--cpu-macro-reps", type=_count, default=2048, help="of one on the CPU")
    return parser.parse_args(arguments)


def _count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    may_run = options.run_on in ("gpu", "tpu") or hardware.has_device_files()
    if targets.TPU in (options.targets or ()) or not may_run:
        # Or JAX would load libtpu before the guard, and refuse a CUDA plugin that has no GPU.
        jax.config.update("jax_platforms", "cpu")
    runs = options.run_on or jax.default_backend() != "cpu"
    names = options.targets
    if names is None:
        names = [] if runs and not targets.has_cuda_compiler() else targets.GPUS
    if not names and not runs:
        sys.exit("There is no target to compile for, and no accelerator to run on.")
    chosen = [targets.target_named(name) for name in names]

    def cases(draws: int) -> Cases:
        for name in options.programs:
            for draw in range(draws):
                yield name, drawn_case(name, options.seed, draw)

    print(f"JAX {jax.__version__}, seed {options.seed}.\n")
    failures = []
    if chosen:
        failures += compile_all(cases(options.draws), chosen, options.fill)
    if runs:
        devices = jax.local_devices(backend=options.run_on)
        failures += run_all(cases(1), devices, options)
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
