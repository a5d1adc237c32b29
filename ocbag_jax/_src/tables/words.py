"""What the names of columns and the labels of rows usually mean, and which are spelled alike."""

import collections
import difflib
import re
import unicodedata
from collections.abc import Collection, Container, Iterable

from ocbag_jax._src.tables.cells import is_number, listed, shown

MEANS = ("mean", "average", "avg", "sample mean", "sample_mean")
SDS = ("sd", "std", "stdev", "stddev", "std dev", "std_dev", "standard deviation")
COUNTS = ("n", "count", "runs", "reps", "replications")
STREAMS = ("seed", "replication", "rep")
DESIGN_COLUMNS = ("x", "design", "scenario", "name")

_NUMBERED = "( ?(number|no|nr|num|id|index))?"
_RUN = "(random |rng )?seed|rep|replication|replicate|repetition|run|trial|sample|iteration|sim"
_SPREAD = (
    "std?d? ?dev( ?[sp])?|std ?err(or)?|sd|std|stdv|standard deviation|variance|var|se|sem"
    "|standard error|half ?width|hw|ci|confidence interval|margin of error"
)
_SUM = "(grand |sub ?)?totals?|sum|count|summary|summe|gesamt(ergebnis)?|somme|totale|totaal"
_CENTRE = "mean|average|avg|median|mittelwert|moyenne|promedio|gemiddelde"
_EXTREME = "min|max|minimum|maximum"
_STATISTIC = re.compile(rf"\b({_SUM}|{_CENTRE}|{_EXTREME}|{_SPREAD}|all|overall)\b")
_FILLER = re.compile(r"\b(of|for|the|runs|replications|scenarios|designs|n \d+|9[059])\b")
_KIND_OF_NAME = (
    "x|design|scenario|name|label|id|title|version|variant|case|option|alternative|system|model"
    "|config|configuration|policy|policie|rule|strategy|strategie|method|plan|layout|treatment"
)
_OUTPUT = (
    "y|f|value|result|output|objective|response|outcome|score|cost|profit|revenue|loss|reward|wait"
    "|waiting|delay|throughput|utili[sz]ation|gradient|time|step|tick|day|date|rate|n|reps|runs"
    "|length|latency|makespan|tardiness|lateness|error|accuracy|yield|duration"
)
_LOOKS_LIKE_GRADIENT = re.compile(r"grad|deriv|slope|^d.*/ ?d|^d_?(y|f|value)(_?dx)?$")
BOOLEANS = {"true": True, "false": False}
# As programs print numbers: with no leading zero, and with a sign in any exponent.
_PRINTED = re.compile(r"[-+\u2212]?(?:0|[1-9][0-9]*)?(?:[.,]([0-9]*))?([eE][-+][0-9]+)?")
_CLOCK = re.compile(r"0?(\d+:\d\d)(:00)?|(\d{4}-\d\d-\d\d)( 00:00:00)?")
_INVISIBLE = re.compile("[ \u00ad\u200b-\u200f\u2060]")
_DIGITS_OF_A_FLOAT = 15


def column_key(name: str) -> str:
    """A name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words(name: str) -> str:
    """The `column_key` without punctuation, so that `[run number]` is `run number`."""
    return " ".join(re.findall(r"[^\W_]+", column_key(name)))


def _is(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, words(name)) is not None


def numbers_runs(name: str) -> bool:
    return _is(f"({_RUN}){_NUMBERED}", name)


def is_run_label(cell: str) -> bool:
    """Such as `Run 3`."""
    return _is(rf"({_RUN}|r) ?\d+", cell)


def numbers_batches(name: str) -> bool:
    """Whether such a column tells apart batches of runs, whose replications may each start at 1."""
    return _is(f"(batch|round|stage|file|source|session|worker|host|date){_NUMBERED}", name)


def counts_time(name: str) -> bool:
    return _is("(sim(ulation)? ?|model ?)?(t|time|clock|(time ?)?steps?|ticks?|epoch)", name)


def names_measures(name: str) -> bool:
    """Whether such a column says what each row measures."""
    kinds = "metric|measure|statistic|stat|kpi|indicator|data ?item|quantity|response|output"
    return _is(f"(performance )?({kinds})( ?(name|type))?", name)


def holds_names(name: str) -> bool:
    """Whether it is a usual heading for a list of designs, such as `Scenario name`."""
    return _is(f"(({_KIND_OF_NAME})s? ?)+", name)


def is_spread(name: str) -> bool:
    return _is(rf"(9[059] )?({_SPREAD})( 9[059])?( (low|lower|high|upper|half ?width))?", name)


def is_extreme(cell: str) -> bool:
    return _is(_EXTREME, cell)


def could_name_a_scenario(statistic: str) -> bool:
    """As `Min`, `Average` and `Max` could name levels of staffing, and `Total` hardly could."""
    return _is(f"{_CENTRE}|{_EXTREME}|all", statistic)


def is_statistic(cell: str, subjects: Container[str] = ()) -> bool:
    """Whether it reads as `Total`, or as `Mean of A` where the `words` of A are a subject."""
    text = words(cell)
    rest, found = _STATISTIC.subn("", text)
    if not found:
        return False
    bare = " ".join(_FILLER.sub("", rest).split())
    return not bare or bare in subjects or " ".join(rest.split()) in subjects


def outputs_in(name: str) -> frozenset[str]:
    """The words in it that usually name an output."""
    return frozenset(word for word in words(name).split() if re.fullmatch(f"({_OUTPUT})s?", word))


def has_a_role(name: str) -> bool:
    """Whether it is a usual name for a column of a table that has a row for each run."""
    is_output = _is(rf"(({_OUTPUT}|{_CENTRE}|{_SUM})s? ?)+\d*|x ?\d+", name)
    is_label = column_key(name) in DESIGN_COLUMNS or numbers_runs(name) or is_run_label(name)
    return is_output or is_label or is_statistic(name)


def _labels_designs(column: str) -> bool:
    return column_key(column) != "x" and holds_names(column)


def may_hold_names(column: str, cells: Collection[str]) -> bool:
    """Whether the cells may be names. Under `x`, one mistyped number does not make them so."""
    return _labels_designs(column) or 2 * sum(map(is_number, cells)) <= len(cells)


def holds_numbers(column: str, cells: Collection[str]) -> bool:
    """Whether the cells are numbers. Under `scenario`, only if that loses nothing typed."""
    if not _labels_designs(column):
        return not may_hold_names(column, cells)
    texts = [cell.strip() for cell in cells if cell.strip()]
    return bool(texts) and all(map(is_number, texts)) and not read_as_names(texts)


def read_as_names(numbers: Collection[str]) -> bool:
    """Whether they are spelled as only labels are: `007`, `2E5`, or `1.10` beside `1.1`."""
    printed = [_PRINTED.fullmatch(text.strip()) for text in numbers]
    if any(re.match(r"0\d|\d+[dDeE]\d+$", text.strip()) for text in numbers):
        return True
    if any(text.isdecimal() and len(text) > _DIGITS_OF_A_FLOAT for text in numbers):
        return True
    decimals = [found[1] or "" for found in printed if found and not found[2]]
    keeps_a_zero = any(digits.endswith("0") and digits.strip("0") for digits in decimals)
    return keeps_a_zero and len({len(digits) for digits in decimals if digits}) > 1


def loose_key(name: str) -> str:
    """A name without the differences of case and spacing, nor that of 9:00 from 09:00:00."""
    key = column_key(name)
    clock = _CLOCK.fullmatch(key)
    return clock[1] or clock[3] if clock else _INVISIBLE.sub("", key)


def groups_of(pairs: Iterable[tuple[object, str]]) -> str:
    """The spellings that share a key with another, in words; empty if there are none."""
    groups: dict[object, dict[str, None]] = collections.defaultdict(dict)
    for key, spelling in pairs:
        groups[key][spelling] = None
    shared = (group for group in groups.values() if len(group) > 1)
    return listed((listed(map(shown, group), " and ") for group in shared), "; ")


def looks_like_gradient(name: str) -> bool:
    key = column_key(name)
    is_close = difflib.get_close_matches(key, ["gradient"], cutoff=0.75)
    return key != "gradient_paid" and bool(_LOOKS_LIKE_GRADIENT.search(key) or is_close)
