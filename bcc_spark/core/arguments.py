"""Every option, declared once: its name, type, default and help.

The public functions take their signatures from these groups, and the commands their flags and the
keys of the config file. ``options.py`` checks the values.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from bcc_spark.core.flags import option, word_or_number

Location = str | os.PathLike[str]
#: Several names: as a list, or as text with commas.
NameList = Sequence[str] | str

#: A batch lives in the driver's Python process, not on the JVM heap. See docs/sizing.md.
BATCH_EDGES = 30_000_000
#: The kernel numbers the nodes and pairs of a batch with 32 bits.
MOST_BATCH_EDGES = 500_000_000
#: The threshold of a matching that has no answers to go by.
SURE = 0.8
#: As ``score``, it says that a column which looks like scores is meant to stay unused.
NO_SCORE = "none"
#: As ``merge``: the rule for each column that is given none, and no clean table at all.
AGREEING, NO_MERGE = "agreeing", "none"
MERGE_RULES = (AGREEING, "first", "commonest", "longest", "min", "max", "sum", "list")
_COUNT = (1, 2**31 - 1)


@dataclass(frozen=True)
class IdColumns:
    """The two columns of ids in listed pairs. They may be given by position."""

    heading: ClassVar = "columns"
    left: str | None = option(None, "the left ids: a name, or a position from 1", "COL")
    right: str | None = option(None, "the right ids; two columns need neither flag", "COL")


@dataclass(frozen=True, kw_only=True)
class NodeColumns:
    """What the ids name: two sides or one table, and pairs or records with keys."""

    heading: ClassVar = "columns"
    one_table: bool = option(False, "whether both id columns name the same nodes", kind=bool)
    left_source: str | None = option(None, "the left id's source; implies --one-table", "COL")
    right_source: str | None = option(None, "the right id's source", "COL")
    keys: NameList | None = option(
        None, "read records or events, and link the keys of each row", "COL,..."
    )
    id: NameList | None = option(None, "with --fields, --links or --keys, each record's id", "COL")


@dataclass(frozen=True, kw_only=True)
class ExactIds:
    """Whether ids that look like mistakes are meant."""

    heading: ClassVar = "columns"
    exact_ids: bool = option(
        False, "take ids and keys as written, also placeholders and near twins", kind=bool
    )


@dataclass(frozen=True, kw_only=True)
class MatchedColumns:
    """The columns by which raw rows are matched."""

    heading: ClassVar = "columns"
    fields: NameList | None = option(
        None, "read records, and compare these columns as text", "COL,...|all[,-COL...]"
    )
    links: NameList | None = option(
        None, "read a log, and compare nodes by the values that they share", "COL,..."
    )
    within: NameList | None = option(
        None, "compare only records that are equal in these columns", "COL,..."
    )


@dataclass(frozen=True, kw_only=True)
class ColumnRules:
    """What the user knows about the values of matched records."""

    heading: ClassVar = "rules"
    same_if: NameList | None = option(
        None, "records with an equal value in any of these are one entity", "COL,..."
    )
    apart_if: NameList | None = option(
        None, "records with different values in any of these never share a cluster", "COL,..."
    )
    trust: str | None = option(None, "both, for an id that some rows have; it also teaches", "COL")


@dataclass(frozen=True, kw_only=True)
class SecondTable:
    """The other table of a matching."""

    heading: ClassVar = "columns"
    against: Any = option(None, "a second table, to match with INPUT", "INPUT")


@dataclass(frozen=True, kw_only=True)
class Scores:
    """Where each listed pair gets its score."""

    heading: ClassVar = "the cost"
    score: str | None = option(None, "a score for each pair; with none, each scores 1", "COL")
    distance: str | None = option(None, "in place of --score; edges lie below the threshold", "COL")
    repeats: str = option("max", "the score of a repeated pair", choices=("max", "sum", "mean"))


@dataclass(frozen=True, kw_only=True)
class Cost:
    """How scores become a cost."""

    heading: ClassVar = "the cost"
    threshold: float = option(
        0.5, f"edges score above this; {SURE} when matching without answers", "T", float
    )
    missing: str | float = option(
        "apart",
        "the score of an unlisted pair; in one table, auto unless given",
        "apart|ignore|auto|NUMBER",
        word_or_number,
    )


@dataclass(frozen=True, kw_only=True)
class Learning:
    """The answers that teach a model."""

    heading: ClassVar = "the cost"
    learn: Any = option(
        None, "answers about some pairs, or a result that learned from such", "ANSWERS"
    )


@dataclass(frozen=True, kw_only=True)
class Asking:
    """Who answers the questions in place of a person."""

    heading: ClassVar = "a language model that answers"
    ask: Any = option(None, "the name of the model", "MODEL")
    ask_url: str | None = option(None, "its server, such as http://localhost:8080/v1", "URL")
    same_means: str | None = option(None, "what makes two records the same: 'one voter'", "TEXT")


@dataclass(frozen=True, kw_only=True)
class ClusterRules:
    """What a cluster may hold."""

    heading: ClassVar = "rules"
    unique: str | None = option(
        None, "a cluster has at most one node of that side", choices=("left", "right", "both")
    )
    unique_sources: NameList | None = option(
        None, "a cluster has at most one node of each of these sources", "NAME,...|all"
    )
    max_size: int | None = option(None, "no cluster has more nodes", "N", int, between=_COUNT)
    max_degree: int | None = option(
        None, "a node with more edges stays alone", "N", int, between=_COUNT
    )


@dataclass(frozen=True, kw_only=True)
class Reviewed:
    """The pairs that people have decided."""

    heading: ClassVar = "rules"
    overrides: Any = option(None, "pairs whose column match is a hard rule", "INPUT")


@dataclass(frozen=True, kw_only=True)
class Seed:
    """The source of all that is random."""

    heading: ClassVar = "search and proof"
    seed: int = option(0, "selects the random order", "N", int, between=(-(2**63), 2**63 - 1))


@dataclass(frozen=True, kw_only=True)
class SearchEffort:
    """How long the search goes on."""

    heading: ClassVar = "search and proof"
    effort: str = option("normal", "how hard to search", choices=("pivot", "normal", "best"))


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """What a run adds to its clusters, and how it plans its rounds."""

    heading: ClassVar = "search and proof"
    certify: bool = option(False, "prove a lower bound on the cost", kind=bool)
    margins: bool = option(False, "say how firmly each node sits in its cluster", kind=bool)
    plan: str = option("auto", "the kinds of pivot round", choices=("auto", "broadcast"))


@dataclass(frozen=True, kw_only=True)
class CleanTable:
    """How the records of a cluster become one."""

    heading: ClassVar = "the clean table"
    prefer: NameList | None = option(
        None, "keep the record with the largest, or least, value of each in turn", "COL[:min],..."
    )
    merge: Mapping[str, str] | NameList | None = option(
        None,
        f"add the table merged, by the rules {', '.join(MERGE_RULES)}; or {NO_MERGE}",
        "RULE,COL:RULE,...",
    )


@dataclass(frozen=True, kw_only=True)
class Running:
    """How much is read, and what a bad row does."""

    heading: ClassVar = "running"
    on_bad_rows: str = option("fail", "stop, or skip and save them", choices=("fail", "skip"))
    batch_edges: int = option(
        BATCH_EDGES, "the most pairs solved at once", "N", int, between=(1, MOST_BATCH_EDGES)
    )


@dataclass(frozen=True, kw_only=True)
class WorkFolder:
    """Where Spark keeps its work."""

    heading: ClassVar = "running"
    work_dir: Location | None = option(
        None, "a folder for work files, which all executors reach", "DIR"
    )


@dataclass(frozen=True, kw_only=True)
class FileForm:
    """How the main input is written, where that is not to be detected."""

    heading: ClassVar = "the form of INPUT (default: detected)"
    format: str | None = option(
        None,
        "",
        choices=("csv", "tsv", "xlsx", "parquet", "orc", "json", "table", "delta", "iceberg"),
    )
    delimiter: str | None = option(None, "such as ';', tab or space", "TEXT")
    encoding: str | None = option(None, "such as utf-8, utf-16 or cp1252", "NAME")
    header: bool | None = option(None, "whether a row names the columns", kind=bool)


@dataclass(frozen=True, kw_only=True)
class FurtherNodes:
    """Nodes beside those of the pairs, and their earlier clusters."""

    heading: ClassVar = "further inputs"
    previous: Any = option(
        None, "an earlier result or table of clusters, whose ids carry over", "OUTPUT"
    )
    left_nodes: Any = option(None, "left ids to include even if they have no pair", "INPUT")
    right_nodes: Any = option(None, "the same for right ids", "INPUT")
    nodes: Any = option(None, "the same for one table", "INPUT")


@dataclass(frozen=True, kw_only=True)
class RecordTables:
    """The records that the ids of listed pairs stand for."""

    heading: ClassVar = "further inputs"
    records: Any = option(
        None, "rows about the nodes, which the result has with their cluster", "INPUT"
    )
    left_records: Any = option(None, "the same for the left side", "INPUT")
    right_records: Any = option(None, "the same for the right side", "INPUT")


@dataclass(frozen=True, kw_only=True)
class EachSide:
    """What ``clean`` is told about the two sides of a log."""

    heading: ClassVar = "the two sides"
    left_records: Any = option(None, "a table about the left ids, such as users", "INPUT")
    right_records: Any = option(None, "a table about the right ids, such as items", "INPUT")
    left_learn: Any = option(None, "answers about left ids, or a result with a model", "ANSWERS")
    right_learn: Any = option(None, "the same for the right side", "ANSWERS")
    previous: Any = option(
        None, "an earlier output, whose ids, models, verdicts and denials carry over", "OUTPUT"
    )


@dataclass(frozen=True, kw_only=True)
class KnownTruth:
    """What accuracy is measured by."""

    heading: ClassVar = "further inputs"
    truth: Any = option(None, "all true matches", "INPUT")
    labels: Any = option(None, "some checked pairs, with a column match", "INPUT")
    entities: Any = option(None, "ids, with their true entity", "INPUT")


@dataclass(frozen=True, kw_only=True)
class RowChanges:
    """What an update does to the rows of a result."""

    heading: ClassVar = "changes"
    add: Any = option(None, "more rows; it may be given several times", "INPUT", kind=list)
    snapshot: Any = option(
        None, "all rows as they are now; once for each source that has one", "INPUT", kind=list
    )
    remove: Any = option(None, "pairs to remove, whose nodes stay; or ids of records", "INPUT")
    erase: Any = option(
        None, "nodes to erase; with --fields or --links, their duplicates too", "INPUT"
    )
    deny: Any = option(None, "as --erase, and no later run adds them again", "INPUT")
    whole: bool = option(False, "search all pairs, not only around the change", kind=bool)


@dataclass(frozen=True, kw_only=True)
class OutputForm:
    """How the tables of a result are written."""

    heading: ClassVar = "output"
    output_format: str = option(
        "parquet", "of the tables", choices=("parquet", "csv", "json", "xlsx")
    )
    exact_csv: bool = option(
        False, "do not escape formulas, nor mark UTF-8, for spreadsheets", kind=bool
    )


@dataclass(frozen=True, kw_only=True)
class Updatable:
    """Whether a result can be changed later."""

    heading: ClassVar = "output"
    updatable: bool = option(False, "keep the pairs, for update", kind=bool)


@dataclass(frozen=True, kw_only=True)
class Overwriting:
    """Whether an output may be there already."""

    heading: ClassVar = "output"
    overwrite: bool = option(False, "replace an earlier result", kind=bool)


#: In the order of ``--help``.
GROUPS = (
    *(RowChanges, IdColumns, NodeColumns, MatchedColumns, SecondTable, ExactIds),
    *(Scores, Cost, Learning, Asking, ColumnRules, ClusterRules, Reviewed),
    *(Seed, SearchEffort, RunSettings, CleanTable),
    *(Running, WorkFolder, FileForm, FurtherNodes, RecordTables, KnownTruth),
    *(OutputForm, Updatable, Overwriting),
)
