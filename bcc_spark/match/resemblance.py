"""How alike some records are, going by nothing but a sample of their table.

This is for checks of the input, which need only tell the same record from a stranger.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.caps import MOST_BYTES
from bcc_spark.core.jit import Array
from bcc_spark.match.frequencies import Texts
from bcc_spark.match.kernel.bags import dots
from bcc_spark.match.kernel.tokens import tokenise

#: Frequencies are judged as if there were so many more texts, which a small sample needs.
_UNSEEN_TEXTS = 5


def cosines(texts: pa.Array, first: Array, second: Array) -> Array:
    """Return the cosine of each pair of texts, by their trigrams weighted with IDF among all
    texts.
    """
    trigrams = tokenise(*Texts.of(texts))[1]
    _, token, holders = np.unique(trigrams.token, return_inverse=True, return_counts=True)
    idf = np.log((len(texts) + _UNSEEN_TEXTS) / holders).astype(np.float32)
    vectors = trigrams._replace(weight=idf[token]).normalised()
    return dots(vectors, vectors, first, second)


def shared_cosines(fields: Sequence[pa.Array], first: Array, second: Array) -> Array:
    """Compute the cosine of pairs of records over the fields that both fill; NaN if there is none.

    Each field has a spelt text for each record.
    """
    ends = np.append(first, second)
    columns = []
    has_any = np.zeros(len(first), bool)
    for text in fields:
        is_filled = np.asarray(pc.binary_length(text)) > 0
        in_both = is_filled[first] & is_filled[second]
        has_any |= in_both
        shared = pc.if_else(np.tile(in_both, 2), text.take(ends).cast(pa.string()), "")
        columns.append(pc.utf8_slice_codeunits(shared, 0, MOST_BYTES // len(fields) + 20))
    pair = np.arange(len(first))
    cosine = cosines(pc.binary_join_element_wise(*columns, " ; "), pair, pair + len(first))
    return np.where(has_any, cosine, np.nan)
