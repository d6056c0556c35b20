"""What the functions that cluster and load return."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from bcc_spark.core.errors import InputError
from bcc_spark.core.summary import Summary
from bcc_spark.problem.columns import NODE_TABLES, RECORD_TABLES
from bcc_spark.result.contents import Contents, Reread
from bcc_spark.run.kept import Previous, facts_of
from bcc_spark.run.memory.memory import Memory

if TYPE_CHECKING:
    import pyarrow as pa

    from bcc_spark.judge.clustered import Clustered
    from bcc_spark.lookup.finder import ClusterFinder
    from bcc_spark.report.explanations import Explanations
    from bcc_spark.report.with_pairs import ResultWithPairs

Kind = TypeVar("Kind")
#: The tables that ``explain`` and ``report`` read.
_EXPLAINED = (*NODE_TABLES, *RECORD_TABLES, "clusters", "changes")


def _table(name: str) -> Any:
    def frame(result: _BaseResult) -> Any:
        make = result._contents.frames.get(name)
        return make and make()

    return cached_property(frame)


class _BaseResult:
    """What both kinds of result have. The report's modules load when they are first needed."""

    summary: Summary
    path: str | None
    left, right, nodes = _table("left"), _table("right"), _table("nodes")
    clusters, changes, bad_rows = _table("clusters"), _table("changes"), _table("bad_rows")
    left_records, right_records = _table("left_records"), _table("right_records")
    records, former_ids = _table("records"), _table("former_ids")
    merged, pairs, retired = _table("merged"), _table("pairs"), _table("retired")
    possible = _table("possible")
    left_merged, right_merged = _table("left_merged"), _table("right_merged")

    def __init__(self, contents: Contents, summary: Summary, path: str | None = None) -> None:
        self._contents, self.summary, self.path = contents, summary, path
        self._finder: ClusterFinder | None = None

    @cached_property
    def _reread(self) -> Reread:
        return self._contents.reread()

    @cached_property
    def _with_pairs(self) -> ResultWithPairs:
        from bcc_spark.report.with_pairs import ResultWithPairs

        problem, warnings = self._reread
        batch = problem.options.batch_edges
        tables = {
            name: self._contents.table(name).collect_if_within(batch)
            for name in self._contents.frames.keys() & _EXPLAINED
        }
        return ResultWithPairs(self.summary, problem, tables, self._contents.table, warnings)

    @property
    def _clustered(self) -> Clustered:
        """The result as ``questions`` and ``evaluate`` need it."""
        return self._with_pairs.clustered

    def _as_previous(self) -> Previous:
        """Give the result as ``update`` needs it."""
        facts_of(self.summary)
        return Previous(
            self.summary, self._contents.kept, self._contents.memory(self.summary), self.path
        )

    @property
    def _memory(self) -> Memory:
        """What a later run takes over from this result."""
        return self._contents.memory(self.summary)

    def close(self) -> None:
        """Remove the work files, if there are any. A stored result stays."""
        for name in ("_reread", "_with_pairs"):
            vars(self).pop(name, None)
        self._finder = None
        self._contents.back_end.close()

    def __enter__(self: Kind) -> Kind:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def explain(
        self,
        id: object,
        *,
        other: object = None,
        side: str | None = None,
        source: object = None,
        limit: int = 10,
    ) -> Explanations:
        """Say why a node is in its cluster: its edges, its rules, and what moving it would cost.

        Args:
            id: The node's id. It is matched as text.
            other: A second id. The answer is then why the two are together, or apart.
            side: ``"left"`` or ``"right"``, if the id occurs on both.
            source: The node's source, if the id occurs in several.
            limit: The most entries in each list.

        Returns a list with an entry for each such node, which prints as text.

        >>> pairs = pd.DataFrame({"user": ["a", "a", "b", "b"], "item": ["x", "y", "x", "y"]})
        >>> (why,) = bcc_spark.cluster_local(pairs).explain("a")
        >>> why.inside.count, why.margin
        (2, 2)
        >>> bcc_spark.cluster_local(pairs).explain("a", other="b")[0].path.count
        2
        """
        from bcc_spark.report.compare import compare
        from bcc_spark.report.explain import Query, explain
        from bcc_spark.report.explanations import Explanations

        query = Query(id, side, source, limit)
        query.check(self.summary.options)
        if other is not None:
            return Explanations(compare(self._with_pairs, query, other))
        return Explanations(explain(self._with_pairs, query))

    def _looked_up(self, rows: Any) -> Iterator[pa.Table]:
        """Look rows up, and give their clusters a piece at a time."""
        from bcc_spark.lookup.finder import ClusterFinder

        if not self.summary.matching:
            raise InputError("only a result of --fields or --links can compare further rows")
        with self._contents.back_end.working() as engine:
            if self._finder is None:
                self._finder = ClusterFinder(engine, self._clustered, self._contents.read_kept)
            yield from self._finder.found(engine, rows)

    def lookup(self, rows: Any) -> Any:
        """Find the clusters that further rows would join. The result does not change.

        Args:
            rows: A table or a path with the input's columns, a dict that is one record, or a list
                of such dicts. Columns that it lacks count as empty.

        Returns a frame with each ``row``, counted from 0, and its likely clusters, the best first:
        ``cluster_id``, ``canonical_id`` and ``probability``. A row with no match has none. The
        first call makes an index, so later ones are fast.

        >>> people = pd.read_csv("examples/customers.records.csv")
        >>> result = bcc_spark.cluster_local(people, id="id", fields="all", threshold=0.5)
        >>> new = {"name": "Luhusi Pefiba", "address": "4 Harbour St", "phone": "555-453-1690"}
        >>> (cluster,) = result.lookup(new)["cluster_id"]
        >>> result.records.query("cluster_id == @cluster")["id"].min()
        'c1'
        """
        given = os.fspath(rows) if isinstance(rows, os.PathLike) else rows
        return self._contents.back_end.frame_of(self._looked_up(given))

    def report(self, path: str | os.PathLike[str] | None = None, *, audit: Any = None) -> str:
        """Make one HTML page about the result.

        Args:
            path: Where to write it. Only an earlier report is replaced.
            audit: An answered audit of this result, or its path. The page then shows its accuracy.

        Returns the full path; or, without one, the HTML.

        >>> pairs = pd.DataFrame({"user": ["a", "b"], "item": ["x", "y"]})
        >>> "Largest clusters" in bcc_spark.cluster_local(pairs).report()
        True
        """
        from bcc_spark.judge.evaluation.of_result import audited
        from bcc_spark.report.page import render, save

        def page() -> str:
            if audit is None:
                return render(self._with_pairs)
            given = os.fspath(audit) if isinstance(audit, os.PathLike) else audit
            with self._contents.back_end.working() as engine:
                return render(self._with_pairs, audited(engine, self._clustered, given))

        return (
            page()
            if path is None
            else save(self._contents.back_end.locate_page, os.fspath(path), page)
        )

    def __repr__(self) -> str:
        from bcc_spark.report import text

        return text.summary(self.summary, self.path)

    def _repr_html_(self) -> str:
        from bcc_spark.report.page import notebook_view

        return notebook_view(self.summary)


class LocalResult(_BaseResult):
    """A clustering as pandas frames. docs/output.md describes the tables.

    Attributes:
        left, right: Each side's nodes with their ``cluster_id``; None for one table.
        nodes: The same for one table; else None.
        clusters: A row for each cluster.
        records, left_records, right_records: Those given, with ``cluster_id`` and ``keep``.
        merged, left_merged, right_merged: With ``merge`` or ``fields``, those without duplicates.
        pairs: With ``fields`` or ``links``, those that were compared; else None.
        possible: With those, the pairs of clusters that may be one; else None.
        former_ids: If the cluster ids of ``previous`` were no integers, where each is now.
        retired: If it is updatable, each cluster id that ended, and where it leads now.
        changes: With ``previous``, the clusters that changed; else None.
        bad_rows: The rows that were skipped, or None.
        summary: A ``Summary``.
        path: Where it is stored, or None.

    >>> pairs = pd.DataFrame({"id_l": ["a", "b", "a"], "id_r": ["b", "c", "c"]})
    >>> result = bcc_spark.cluster_local(pairs, one_table=True)
    >>> list(result.nodes.columns), result.clusters["size"].tolist()
    (['id', 'cluster_id'], [3])
    """


class Result(_BaseResult):
    """A clustering as Spark DataFrames, readable until ``close`` or the end of ``with``.

    It has the attributes of ``LocalResult``.

    >>> pairs = spark.createDataFrame([("a", 1), ("b", 1)], "user string, item int")
    >>> with bcc_spark.cluster(pairs) as result:
    ...     result.left.columns, result.clusters.count()
    (['user', 'cluster_id'], 1)
    """

    def to_graphframe(self) -> Any:
        """Return the input as a GraphFrame whose vertices carry ``cluster_id``."""
        sides = [self.left, self.right] if self.nodes is None else [self.nodes]
        return self._contents.back_end.as_graph(sides, lambda: self._reread.problem)
