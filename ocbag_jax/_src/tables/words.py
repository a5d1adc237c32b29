"""What the names of columns and the labels of rows usually mean."""

import re
import unicodedata
from collections.abc import Container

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


def column_key(name: str) -> str:
    """A name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words(name: str) -> str:
    """Also without punctuation, so that `[run number]` is `run number`."""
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
