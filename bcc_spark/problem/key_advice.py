"""Doubts about ``--keys``: values that join strangers, and spellings that part one value.

They rest on a sample of records, drawn by hash, so that every engine says the same.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import components, encode
from bcc_spark.core.dataflow.tables import gather
from bcc_spark.core.errors import quote
from bcc_spark.core.hashing import SPARK_SEED, random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.problem import ids, linking
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.placeholders import are_filler_keys
from bcc_spark.problem.problem import Problem

_SAMPLED_PAIRS = 400_000
#: A household may share a value among fewer. So may any, at a few times its column's median.
_MANY_STRANGERS, _TIMES_THE_MEDIAN = 8, 4
#: Where more values of a column than this are so busy, that is the nature of the column.
_MOST_BUSY, _MOST_BUSY_SHARE = 20, 0.01
_MOST_JUDGED, _MOST_NAMED = 50, 20
#: In these the punctuation is part of the value: 1.11.1.1 is not 11.1.1.1, nor -1.5 15.
_ADDRESS_OR_AMOUNT = r"^(\d{1,3}(\.\d{1,3}){3}|[0-9a-f]*::[0-9a-f:]*|-\d+|-?\d+\.\d{1,3})$"


class Junk(NamedTuple):
    """A key that joins strangers, and the number of its records."""

    records: int
    source: str
    text: str


def _sampled(fields: list[str], share: float, rows: pa.Table) -> pa.Table:
    """Sample records, and return a row for each of their keys.

    Without ``--id``, equal rows are one record.
    """

    if "id" in rows.column_names:
        record = ids.hash_text(linking.as_node_text(rows["id"]).fill_null(""), SPARK_SEED)
        drawn = random_fractions(record, SPARK_SEED) < share
        rows = rows.filter(drawn)
        record = record[drawn]
        values = linking.values_of(fields, rows)
    else:
        values = linking.values_of(fields, rows)
        record = np.zeros(len(rows), np.int64)
        hashes = ids.hash_text(pa.chunked_array([values.text]), values.source.astype(np.int64))
        np.add.at(record, values.row, hashes)
    keys = pa.table({"record": record[values.row], "field": values.source, "id": values.text})
    return keys.filter((random_fractions(record, SPARK_SEED) < share)[values.row])


class KeySample:
    """A sample of records with their keys."""

    def __init__(self, raw: InputTable, problem: Problem) -> None:
        self._problem = problem
        sources = linking.sources_of(raw.names, problem.options)
        sources.pop("id", None)
        self._share = min(1, _SAMPLED_PAIRS / problem.pairs.count)
        rows = gather(linking.good_rows(raw), partial(_sampled, [*sources], self._share))
        source = pa.array([*sources.values()]).take(rows["field"])
        #: The distinct keys, and for each distinct pair of a record and a key, their numbers.
        self._keys, (key,) = ids.distinct([pa.table({"source": source, "id": rows["id"]})])
        record = encode(rows["record"].to_numpy())[1].astype(np.int64)
        held = encode(record << 32 | key)[0]
        self._record, self._key = held >> 32, held & 0xFFFFFFFF
        self._holders = np.bincount(self._key, minlength=len(self._keys))
        self._is_filler = pa.chunked_array([are_filler_keys(self._keys["id"])])
        #: Sources whose values are meant to have many records: users, say, and not their devices.
        self._owners = {*map(ids.as_text, problem.unique_sources)}
        if problem.options.id is None:  # Then the first key says whose row it is.
            self._owners.add(next(iter(sources.values())))

    def _least_strangers(self) -> Array:
        """Compute, for each key, how many records with nothing else in common make it suspect."""
        least = np.full(len(self._keys), np.inf)
        for source in {*self._keys["source"].unique().to_pylist()} - self._owners:
            of_source = pc.equal(self._keys["source"], source).to_numpy()
            holders = self._holders[of_source]
            many = max(_MANY_STRANGERS, _TIMES_THE_MEDIAN * float(np.median(holders)))
            if (holders >= many).sum() <= max(_MOST_BUSY, _MOST_BUSY_SHARE * (holders > 1).sum()):
                least[of_source] = many
        return np.where(self._is_filler.to_numpy(), 2, least)

    def _strangers(self, key: int, is_suspect: Array) -> int:
        """Count the groups into which a key's records fall by their other keys."""
        records = self._record[self._key == key]
        is_other = np.isin(self._record, records) & ~is_suspect[self._key]
        known, record = encode(self._record[is_other])
        others, other = encode(self._key[is_other])
        group = components(len(known) + len(others), record, other + len(known))
        strangers = len(np.unique(group))
        # A record with no other key may be anybody. Only a filler makes it a stranger.
        if self._is_filler[key].as_py():
            strangers += len(records) - len(known)
        return strangers

    @cached_property
    def junk(self) -> list[Junk]:
        """The keys that join strangers. Those that join most come first."""
        least = self._least_strangers()
        most = self._problem.options.max_degree or np.inf
        is_suspect = self._holders >= least
        suspects = np.flatnonzero(is_suspect & (self._holders / self._share <= most))
        ranked = self._keys.take(suspects).append_column("key", [suspects])
        ranked = ranked.append_column("holders", [self._holders[suspects]]).sort_by(
            [("holders", "descending"), ("source", "ascending"), ("id", "ascending")]
        )
        return [
            Junk(round(row["holders"] / self._share), row["source"], row["id"])
            for row in ranked[:_MOST_JUDGED].to_pylist()
            if self._strangers(row["key"], is_suspect) >= least[row["key"]]
        ]

    def about_junk(self) -> Iterator[str]:
        """Describe the keys that join strangers."""
        if self.junk:
            about = "" if self._share == 1 else "about "
            named = ", ".join(
                f"{quote(key.text)} of {quote(key.source)} ({about}{key.records:,} records)"
                for key in self.junk[:_MOST_NAMED]
            )
            yield (
                f"these keys look like placeholders, since each joins records that share nothing "
                f"else: {named}{', ...' * (len(self.junk) > _MOST_NAMED)}. Empty those cells, or "
                "keep such keys alone with --max-degree. If they are real, say --exact-ids"
            )

    def about_spellings(self) -> Iterator[str]:
        """Describe keys that differ only in letter case or punctuation."""
        keys = self._keys.filter(pc.invert(self._is_filler))
        lower = pc.utf8_lower(keys["id"])
        bare = pc.replace_substring_regex(lower, r"[^\pL\pM\pN]+", "")
        bare = pc.if_else(pc.match_substring_regex(lower, _ADDRESS_OR_AMOUNT), lower, bare)
        spellings = keys.append_column("bare", bare).filter(pc.not_equal(bare, ""))
        twins = spellings.group_by(["source", "bare"]).aggregate([("id", "min"), ("id", "max")])
        twins = twins.filter(pc.field("id_min") != pc.field("id_max"))
        if len(twins):
            first = twins.sort_by([("source", "ascending"), ("bare", "ascending")]).group_by(
                "source", use_threads=False
            )
            examples = first.aggregate([("id_min", "first"), ("id_max", "first")]).to_pylist()
            named = ", or ".join(
                f"{quote(row['id_min_first'])} and {quote(row['id_max_first'])}" for row in examples
            )
            yield (
                f"keys such as {named} differ only in letter case or punctuation, and link "
                "nothing. If they are one, normalise them first"
            )
