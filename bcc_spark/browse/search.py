"""Searching a result's records by any words, in this process or on executors."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.browse.kernel.words import Words, rate, words_of
from bcc_spark.core.arrays import best_by, encode
from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import ONE_CORE, Cores
from bcc_spark.match.plan import type_fault
from bcc_spark.match.records import from_binary
from bcc_spark.match.values import Cells, filled
from bcc_spark.problem.columns import is_passthrough
from bcc_spark.problem.folding import plain_letters
from bcc_spark.problem.keys import Keys

_MOST_TYPED_WORDS, _MOST_HITS = 12, 300
#: A record is shown if it matches at least this well, beside the best.
_LEAST_SHARE = 0.6


def _words(text: pa.ChunkedArray) -> Words:
    folded = plain_letters(text.cast(pa.large_string()).combine_chunks())
    return words_of(*from_binary(folded, np.uint8))


def _column_words(values: pa.ChunkedArray) -> tuple[Words, Array]:
    row, text = filled([Cells(np.arange(len(values), dtype=np.int32), values)])
    return _words(text), row


def _best(key: Array, rating: Array) -> pa.Table:
    """Keep the nodes that match best, each once."""
    is_good = rating >= max(1, _LEAST_SHARE * rating.max(initial=0))
    if is_good.sum() > _MOST_HITS:  # Those of a log's nodes may be among their own further rows.
        is_good &= rating >= np.partition(rating[is_good], -_MOST_HITS)[-_MOST_HITS]
    key, rating = key[is_good], rating[is_good].astype(np.int64)
    nodes, code = encode(key)
    rows = best_by(code, len(nodes), -rating)
    rows = rows[np.lexsort([key[rows], -rating[rows]])[:_MOST_HITS]]
    return pa.table({"key": key[rows], "rating": rating[rows]})


class _TableWords:
    """The words of some rows of records or of nodes."""

    def __init__(self, keys: Keys, side: int, rows: pa.Table, cores: Cores) -> None:
        self._key, self._cores = keys.of_rows(side, rows), cores
        fields = [*filter(is_passthrough, rows.column_names)] or {"source", "id"} & {
            *rows.column_names
        }
        columns = [rows[field] for field in fields if not type_fault(rows[field].type)]
        self._columns = cores.map(_column_words, columns)

    def hits(self, typed: Words) -> pa.Table:
        """Rate each row by the sum of its best matches for the typed words."""

        def rated(at: int) -> Array:
            word = typed.data[typed.start[at] :][: typed.length[at]]
            best = np.zeros(len(self._key), np.uint8)
            for words, row_of_text in self._columns:
                rate(words, row_of_text, word, typed.letters[at], best)
            return best

        ratings = self._cores.map(rated, range(min(len(typed.start), _MOST_TYPED_WORDS)))
        return _best(self._key, sum(ratings, np.zeros(len(self._key), np.uint8)))


def _hits_in(keys: Keys, side: int, typed: Words, rows: pa.Table) -> pa.Table:
    return _TableWords(keys, side, rows, ONE_CORE).hits(typed)


class Search:
    """Finds nodes by the words of their rows. Tables in this process are cut into words once."""

    def __init__(self, keys: Keys, tables: Sequence[tuple[int, Table]]) -> None:
        self._keys = keys
        self._here = [
            _TableWords(keys, side, table.rows, Cores())
            for side, table in tables
            if isinstance(table, ArrowTable)
        ]
        self._elsewhere = [entry for entry in tables if not isinstance(entry[1], ArrowTable)]

    def nodes(self, query: str) -> Array:
        """List the keys of the nodes that match best, the best first."""
        typed = _words(pa.chunked_array([[query]]))
        hits = [words.hits(typed) for words in self._here]
        for side, table in self._elsewhere:
            hits.append(gather(table, partial(_hits_in, self._keys, side, typed)))
        both = pa.concat_tables(hits)
        best = _best(both["key"].to_numpy(), both["rating"].to_numpy())
        return np.asarray(best["key"].to_numpy())
