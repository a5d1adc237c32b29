"""Compare what a snippet prints with what the manual shows.

Words and punctuation must match exactly, whatever the spacing. Numbers may differ, since another
processor or version of JAX rounds otherwise:

| the snippet | the number | may differ by |
| --- | --- | --- |
| evaluates formulas | any | 0.1%, or 0.0002 |
| simulates | the selected design, or set | nothing |
| | a count: a whole number above 1 | a third, or 3 |
| | any other | 5%, or 0.05 |

A simulation gets more room because rounding can move a run to another design, and every later
batch and the stop then change. The seed is the same, so most of the data are too.
"""

import itertools
import re

NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"
SIMULATES = r"(?i)select|estimate_pcs|sweep|rollout|\bocbag "


def differences(code: str, printed: str, shown: str) -> list[str]:
    """How `printed`, the output of `code`, departs from `shown`. It is empty if they agree."""
    ours = _selection(code, printed)
    theirs = _selection(code, shown)
    if ours != theirs:
        return [f"selected {ours}, not {theirs}"]
    simulates = bool(re.search(SIMULATES, code))
    found = []
    for got, wanted in itertools.zip_longest(_tokens(printed), _tokens(shown), fillvalue=""):
        if isinstance(got, float) and isinstance(wanted, float):
            if abs(got - wanted) > _allowance(wanted, simulates):
                found.append(f"{got:g}, not {wanted:g}")
        elif got != wanted:
            return [*found, f"{got!r}, not {wanted!r}"]  # the rest is out of step
    return found


def _selection(code: str, text: str) -> list[str]:
    """A report's headline, or else the first field if the snippet prints a selection."""
    headlines = re.findall(r"^(.*), PCS ", text, re.MULTILINE)
    if headlines or not re.search(r"print\(.*\.(best_design|selected)\b", code):
        return headlines
    return re.findall(r"\A(?:\[.*?\]|\{.*?\}|\S+)", text)


def _tokens(text: str) -> list[str | float]:
    text = text.replace("PCS above ", "PCS ")  # it is how a PCS near 1 is rounded
    pairs = re.findall(rf"({NUMBER})|(\w+|\S)", text)
    return [word or float(number.replace(",", "")) for number, word in pairs]


def _allowance(shown: float, simulates: bool) -> float:
    if not simulates:
        return max(1e-3 * abs(shown), 2e-4)
    if shown > 1 and shown.is_integer():
        return max(shown / 3, 3)
    return max(0.05 * abs(shown), 0.05)
