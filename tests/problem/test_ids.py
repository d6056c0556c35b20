import numpy as np
import pyarrow as pa
import pytest

from bcc_spark.problem import ids


@pytest.mark.parametrize("hashes", [2**62, 3])
def test_texts_are_told_apart_even_if_their_hashes_collide(monkeypatch, hashes):
    hash_text, rng = ids.hash_text, np.random.default_rng(0)
    monkeypatch.setattr(ids, "hash_text", lambda *given: hash_text(*given) % hashes)
    parts = [pa.table({"id": rng.integers(500, size=size).astype(str)}) for size in (70_000, 0, 9)]
    nodes, codes = ids.distinct(parts)
    assert len(nodes) == 500
    for part, code in zip(parts, codes):
        assert nodes["id"].take(code).to_pylist() == part["id"].to_pylist()
