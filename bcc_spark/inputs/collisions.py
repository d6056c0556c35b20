"""Distinct keys for the rare nodes whose hashes collide, by one rule with and without Spark."""

from collections.abc import Iterable

from bcc_spark.errors import InputError
from bcc_spark.inputs.columns import SIDES
from bcc_spark.kernel.hashing import hash_bytes, key_seed
from bcc_spark.kernel.jit import NONE

#: Chance gives a few collisions in ten billion nodes. More were made on purpose, for one seed.
MOST_COLLISIONS = 10_000


class Rehashing:
    """Remembers how often each node, a side and an id's bytes, has been hashed again."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._attempts: dict[tuple[int, bytes], int] = {}

    def settle(self, clashes: Iterable[tuple[int, int, bytes]]) -> dict[tuple[int, bytes], int]:
        """New keys, given key, side and id of all nodes whose key is shared or reserved.

        The first by attempt, side and id keeps the key. The others take
        ``xxhash64(seed, side, attempt, id)``. The caller looks for clashes again.
        """
        rows = sorted((self._attempts.get((s, text), 0), s, text, key) for key, s, text in clashes)
        if len(rows) > MOST_COLLISIONS:
            raise InputError(f"over {MOST_COLLISIONS:,} ids have colliding hashes; change the seed")
        taken, changed = {NONE}, {}
        for attempt, side, text, key in rows:
            if key in taken:
                self._attempts[side, text] = attempt + 1
                state = key_seed(self._seed, SIDES[side], attempt + 1)
                changed[side, text] = hash_bytes(text, state)
            taken.add(key)
        return changed
