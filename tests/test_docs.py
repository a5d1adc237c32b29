"""Every example runs: the manual's, the docstrings' and the notebooks'."""

import doctest
import importlib.util
import pkgutil
import re
import shlex

import nbformat
import pytest
from nbclient import NotebookClient
from typer.testing import CliRunner

import ocbag_jax
from experiments import exact_vs_closed
from ocbag_jax._src.command.app import app
from tests.printed import differences
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "experiments/README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The CI script runs the install lines. The others start a cluster or a long study.
RUN_ELSEWHERE = ("pip ", "python ", "srun ", "gcloud ")
# A block of code, and the block of output if one directly follows it.
SNIPPET = re.compile(r"```(python|sh)\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")


def run_commands(code):
    """What the commands print, or None if some of them are run elsewhere."""
    lines = [line for line in code.splitlines() if not line.startswith("#")]
    printed = []
    for line in lines:
        if not line.startswith(RUN_ELSEWHERE):
            program, *arguments = shlex.split(line, comments=True)
            result = CliRunner().invoke(app, arguments)
            assert (program, result.exit_code) == ("ocbag", 0), result.output
            printed.append(result.output)
    return "".join(printed) if len(printed) == len(lines) else None


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_snippets_run_and_print_what_it_shows(page, capsys):
    names = {"__name__": __name__}
    failures = []
    for language, code, shown in SNIPPET.findall(page.read_text()):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        else:
            printed = run_commands(code)
        if shown and printed is not None and (found := differences(code, printed, shown)):
            failures.append(f"{'; '.join(found)}\nprinted:\n{printed}shown:\n{shown}")
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    text = page.read_text()
    for module in re.findall(r"python -m (experiments[\w.]+)", text):
        assert importlib.util.find_spec(module)
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in linked.read_text().lower(), anchor


@pytest.mark.slow
def test_the_docstrings_examples():
    modules = (module.name for module in pkgutil.walk_packages(ocbag_jax.__path__, "ocbag_jax."))
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.setenv("OCBAG_QUICK", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=400).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 2


@pytest.mark.slow
def test_the_allocation_study_runs_at_a_small_size(tmp_path, monkeypatch):
    monkeypatch.setattr(exact_vs_closed, "OPTIMA", exact_vs_closed.OPTIMA[:2])
    exact_vs_closed.main(macro_reps=8, out=tmp_path)
    assert len((tmp_path / "exact-vs-closed.csv").read_text().splitlines()) == 1 + 2 * 4 * 6
