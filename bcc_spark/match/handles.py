"""Values that name one person by themselves: an email address, or a login."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.jit import Array
from bcc_spark.match.kernel.bags import Bags

#: A login is one word, perhaps with a number, that no more than so many values have.
_LOGIN, _MOST_HOLDERS = r"^[a-z]{4,}\d*$", 5
#: One that stands inside a longer value must be rarer still.
_MOST_HOLDERS_INSIDE = 3


class Handles(NamedTuple):
    """What each distinct value of a field is. Each array has a last entry for no value."""

    is_email: Array
    login: Array  #: The token of a rare word of it, if it may be a login; and else -1.
    is_very_rare: Array

    @classmethod
    def of(cls, text: pa.Array, words: Bags, holders: Array) -> "Handles":
        """Examine spelt values. ``holders`` counts where each of their words occurs."""
        is_email = np.asarray(pc.match_substring(text, "@"))
        value = np.repeat(np.arange(len(text)), words.lengths)
        is_rare = (holders <= _MOST_HOLDERS) & (words.lengths <= 3)[value]
        login = np.full(len(text) + 1, -1, np.int32)
        np.maximum.at(login, value[is_rare], words.token[is_rare])
        rare = np.flatnonzero(login >= 0)
        login[rare[~np.asarray(pc.match_substring_regex(text.take(rare), _LOGIN))]] = -1
        is_very_rare = np.zeros(len(login), bool)
        is_very_rare[value[(holders <= _MOST_HOLDERS_INSIDE) & (words.token == login[value])]] = (
            True
        )
        return cls(np.append(is_email, False), login, is_very_rare)
