"""The paper's algorithms on plain sets, sharing no code with the package."""

import itertools
import struct
from collections import defaultdict

import xxhash


def xxhash64(*values):
    state = 42
    for value in values:
        data = value.encode() if isinstance(value, str) else struct.pack("<q", value)
        state = xxhash.xxh64_intdigest(data, state)
    return state - (state >> 63 << 64)


def _sequential(pairs, seed, fate):
    neighbours = defaultdict(set)
    for left, right in pairs:
        neighbours[left].add(right)
    key = {left: xxhash64(seed, "left", str(left)) for left in neighbours}
    lefts, rights = sorted(neighbours, key=key.get), set().union(*neighbours.values())
    cluster_of = {}
    while lefts:
        pivot, *others = lefts
        taken, lefts = neighbours[pivot] & rights, []
        for other in others:
            coin = xxhash64(key[pivot], key[other]) % 2**64 >> 33
            free = neighbours[other] & rights
            chosen = fate(coin, R1=taken - free, R12=taken & free, R2=free - taken)
            if chosen == "stays":
                lefts.append(other)
            else:
                cluster_of["left", other] = key[pivot if chosen == "joins" else other]
        cluster_of["left", pivot] = key[pivot]
        cluster_of |= {("right", right): key[pivot] for right in taken}
        rights -= taken
    return cluster_of | {("right", right): xxhash64(seed, "right", str(right)) for right in rights}


def pivot_bicluster(pairs, seed):
    def fate(coin, R1, R12, R2):
        if coin * len(R2) < len(R12) * 2**31:
            return "joins" if len(R12) >= len(R1) else "alone"
        return "stays"

    return _sequential(pairs, seed, fate)


def coin_flip(pairs, seed):
    """The earlier algorithm, which the paper's appendix refutes."""

    def fate(coin, R1, R12, R2):
        return "joins" if R12 and (not (R1 or R2) or coin < 2**30) else "stays"

    return _sequential(pairs, seed, fate)


def colliding_id(target, side, seed=0):
    """A printable id of 16 bytes whose key is ``target``, by running XXH64 backwards."""
    p1, p2, p3 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9
    p4, p5, size = 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5, 2**64

    def rotate(value, bits):
        return (value % size << bits | value % size >> 64 - bits) % size

    def divide(value, factor):
        return value * pow(factor, -1, size) % size

    last = target % size
    last = divide(last ^ last >> 32, p3)
    last = divide(last ^ last >> 29 ^ last >> 58, p2)
    last = rotate(divide((last ^ last >> 33) - p4, p1), 64 - 27)
    start = (xxhash64(seed, side) + p5 + 16) % size
    for number in itertools.count():
        word = int.from_bytes(prefix := b"%08d" % number, "little")
        state = (rotate(start ^ rotate(word * p2, 31) * p1 % size, 27) * p1 + p4) % size
        rest = divide(rotate(divide(last ^ state, p1), 64 - 31), p2).to_bytes(8, "little")
        if all(33 <= byte < 127 for byte in rest):
            return (prefix + rest).decode()


def quick_cluster(pairs, seed):
    """Ailon, Charikar and Newman. A node is a source and an id; ``node`` stands for no source."""
    neighbours = defaultdict(set)
    for one, other in pairs:
        neighbours[one].add(other)
        neighbours[other].add(one)

    def key(node):
        return xxhash64(seed, "node", *map(str, node[node[0] == "node" :]))

    cluster_of = {}
    for pivot in sorted(neighbours, key=key):
        if pivot not in cluster_of:
            cluster_of |= {
                node: key(pivot) for node in {pivot, *neighbours[pivot]} - cluster_of.keys()
            }
    return cluster_of
