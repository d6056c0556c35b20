"""From columns of ids to numbered nodes with distinct keys."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.inputs.collisions import Rehashing
from bcc_spark.inputs.columns import SIDES
from bcc_spark.kernel.hashing import hash_strings, key_seed
from bcc_spark.kernel.jit import NONE, Array


class Nodes(NamedTuple):
    ids: pa.Array
    keys: Array
    codes: Array  #: For each row of the input, the position of its id.
    checksum: int  #: The XOR of the ids' hashes.


def as_bytes(ids: pa.Array) -> pa.Array:
    """What Spark hashes for ``CAST(id AS STRING)``."""
    is_binary = pa.types.is_binary(ids.type) or pa.types.is_large_binary(ids.type)
    return (ids if is_binary else ids.cast(pa.large_string())).cast(pa.large_binary())


def buffers(values: pa.Array) -> tuple[Array, Array]:
    """The bytes and offsets of a large binary array."""
    _, offsets, data = values.buffers()
    starts = np.frombuffer(offsets, np.int64)[values.offset : values.offset + len(values) + 1]
    return np.frombuffer(data or b"", np.uint8), starts


def number(column: pa.ChunkedArray, more: pa.ChunkedArray | None, seed: int, side: int) -> Nodes:
    """``more`` has ids of the same type that are nodes even if no row has them."""
    kind = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}.get(column.type)
    chunks = pa.chunked_array(column.chunks + (more.chunks if more else []), column.type)
    encoded = chunks.cast(kind or column.type).dictionary_encode().chunks
    ids = encoded[-1].dictionary if encoded else pa.array([], kind or column.type)
    codes = np.concatenate([np.empty(0, np.int32), *(part.indices.to_numpy() for part in encoded)])
    keys = hash_strings(*buffers(as_bytes(ids)), key_seed(seed, SIDES[side]))
    return Nodes(ids, keys, codes[: len(column)], int(np.bitwise_xor.reduce(keys)))


def separate(sides: Sequence[Nodes], seed: int) -> None:
    """Change keys, in place, until no two nodes share one."""
    rehashing = Rehashing(seed)
    while True:
        keys = np.sort(np.concatenate([*(nodes.keys for nodes in sides), [NONE]]))
        if not len(shared := keys[1:][keys[1:] == keys[:-1]]):
            return
        places: dict[tuple[int, bytes], np.intp] = {}
        for side, nodes in enumerate(sides):
            at = np.flatnonzero(np.isin(nodes.keys, shared))
            places |= {(side, id): i for id, i in zip(as_bytes(nodes.ids.take(at)).to_pylist(), at)}
        clashes = [(int(sides[side].keys[at]), side, id) for (side, id), at in places.items()]
        for (side, id), key in rehashing.settle(clashes).items():
            sides[side].keys[places[side, id]] = key


def keys_of(nodes: Nodes, ids: pa.ChunkedArray) -> Array:
    """The keys of ids, matched as text; NONE for those that are no node."""
    at = pc.index_in(as_bytes(ids), value_set=as_bytes(nodes.ids)).fill_null(-1)
    keys: Array = np.append(nodes.keys, NONE)[at.to_numpy()]
    return keys
