"""The strata of an audit, and the key by which each row names its own.

The key holds all that the estimate needs, so no later release has to draw the strata alike.
"""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.verdicts import LETTERS

#: The number of the stratum with all pairs inside clusters. The cut ones follow, likeliest first.
INSIDE = 0
#: The number of the stratum whose pairs a model all but rules out.
REMOTE = 15
#: Audits hold keys, so their form may not change. Each letter is a hexadecimal digit.
_RESULT_LETTERS = 10
_LETTER = f"[{LETTERS.decode()}]"
#: From release 0.5 on, this letter and ``unlisted`` follow.
_WHOLE_JOB = "w"
_KEY = re.compile(
    f"{_LETTER}{{{_RESULT_LETTERS + 3},{_RESULT_LETTERS + 18}}}({_WHOLE_JOB}{_LETTER}{{1,16}})?"
)
_DIGITS = "0123456789abcdef"


class Stratum(NamedTuple):
    """A set of pairs from which an audit draws at random."""

    result: int  #: See ``fingerprint``.
    number: int
    strata: int  #: How many the audit has that are not empty.
    size: int  #: Its pairs.
    #: See ``unlisted``. None in an audit of release 0.4, whose cut strata have only listed pairs.
    unlisted: int | None = None

    @property
    def key(self) -> str:
        """The stratum in letters, which no spreadsheet changes and which hide the decision."""
        digits = f"{self.result:0{_RESULT_LETTERS}x}{self.number:x}{self.strata:x}{self.size:x}"
        digits += "" if self.unlisted is None else f"{_WHOLE_JOB}{self.unlisted:x}"
        return digits.translate(str.maketrans(_DIGITS, LETTERS.decode()))

    def weight(self, rows: int) -> float:
        """Return the pairs that each of so many rows stands for."""
        return round(self.size / rows, 4)

    @classmethod
    def of_key(cls, key: str) -> "Stratum | None":
        """Read a stratum from its key, or return None if that is none."""
        key = key.strip().lower()
        if not _KEY.fullmatch(key):
            return None
        digits = key.translate(str.maketrans(LETTERS.decode(), _DIGITS))
        digits, *unlisted = digits.split(_WHOLE_JOB)
        result, rest = digits[:_RESULT_LETTERS], digits[_RESULT_LETTERS:]
        return cls(*(int(part, 16) for part in (result, rest[0], rest[1], rest[2:], *unlisted)))


def _checksum(keys: Keys, side: int, nodes: pa.Table) -> int:
    members: Array = keys.of_rows(side, nodes) ^ nodes[CLUSTER_ID].to_numpy()
    return int(hash_longs(members, 0).sum())


def fingerprint(sides: Sequence[Table]) -> int:
    """Hash each node with its cluster, as ``check_groups`` gives them.

    No format changes the sum.
    """
    keys = Keys(0, one_table=len(sides) == 1)
    sums = (nodes.scan(partial(_checksum, keys, side)) for side, nodes in enumerate(sides))
    return int(sum(map(sum, sums)) % 16**_RESULT_LETTERS)
