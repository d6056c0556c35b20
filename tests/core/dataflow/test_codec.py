import numpy as np
import pyarrow as pa
import pytest

from bcc_spark.core.dataflow import codec
from bcc_spark.core.dataflow.table_codec import decode_rows, encode_rows, with_narrow_integers


def test_any_records_come_back():
    rng = np.random.default_rng(0)
    for _ in range(200):
        width, count = rng.integers(1, 6), rng.integers(1, 60)
        fields = rng.integers(-(2**63), 2**63, (width, count)) >> rng.integers(64, size=(width, 1))
        cuts = np.unique([0, *rng.integers(count, size=3), count])
        payloads = codec.encode(fields, cuts)
        assert codec.counts(payloads) == np.diff(cuts).tolist()
        assert np.array_equal(codec.decode(payloads), fields)


def test_a_constant_field_takes_no_room():
    fields = np.array([np.full(1000, 2**60), np.arange(1000) % 200])
    assert len(codec.encode(fields, np.array([0, 1000]))[0]) < 1050


@pytest.mark.parametrize("bits", [0, 7, 15, 31, 63])
def test_rows_come_back_in_their_types_at_each_limit_of_width(bits):
    for numbers in ([-(2**bits), 2**bits - 1], [0, min(2**bits, 2**63 - 1)], [None, 1]):
        rows = pa.table({"number": numbers, "text": ["é", None], "list": [[1], []]})
        for table in (rows, rows.select(["number"])):
            payloads = map(encode_rows, with_narrow_integers(table).to_batches(1))
            assert decode_rows(payloads, table.schema) == table


def test_small_integers_and_repetitive_text_take_less_room():
    numbers = np.arange(10_000)
    urls = [f"https://example.org/members/{number}/profile" for number in numbers]
    for rows in (pa.table({"id": numbers}), pa.table({"id": urls})):
        (batch,) = with_narrow_integers(rows).to_batches()
        assert len(encode_rows(batch)) < rows.nbytes / 3
