"""Tables of Arrow and Polars."""

import polars as pl
import pyarrow as pa
import pytest

from bcc_spark import InputError, cluster_local, evaluate, load_local, update

PAIRS = pa.table({"user": ["ann", "bob"], "item": ["tea", "jam"]})
NESTED = pl.DataFrame(
    {
        "id": ["a", "b"],
        "tags": pl.Series([["x"], ["x", "y"]], dtype=pl.List(pl.Categorical)),
        "pair": pl.Series([["u", "v"], None], dtype=pl.Array(pl.String, 2)),
        "deep": [[{"name": "Ann", "also": ["A"]}], []],
        "kind": pl.Series([{"of": "k"}, None], dtype=pl.Struct({"of": pl.Enum(["k"])})),
    }
)


def test_a_reader_that_was_read_replaces_no_result(tmp_path):
    reader, in_place = PAIRS.to_reader(), {"output": tmp_path / "out", "overwrite": True}
    first = cluster_local(reader, updatable=True, **in_place)
    for call in (cluster_local, lambda given: evaluate(given, first)):
        with pytest.raises(InputError, match="an earlier call has read"):
            call(reader)
    (read_by_others := PAIRS.to_reader()).read_all()
    with pytest.raises(InputError, match="no result is replaced"):
        cluster_local(read_by_others, **in_place)
    assert load_local(first.path).summary.edges == 2


@pytest.mark.parametrize("empty", [PAIRS[:0], PAIRS[:0].to_reader(), pl.from_arrow(PAIRS[:0])])
def test_any_empty_stream_is_warned_of(empty):
    (warning,) = update(cluster_local(PAIRS, updatable=True), add=empty).summary.warnings
    assert "--add: the table has no rows" in warning


@pytest.mark.parametrize("form", ["parquet", "json"])
@pytest.mark.parametrize("source", ["frame", "file", "pandas"])
def test_nested_text_of_polars(tmp_path, source, form):
    NESTED.write_parquet(tmp_path / "file")
    as_pandas = NESTED.to_pandas(use_pyarrow_extension_array=True)
    given = {"frame": NESTED, "file": tmp_path / "file", "pandas": as_pandas}[source]
    assert cluster_local(given, "id", "kind.of", on_bad_rows="skip").summary.edges == 1
    out = tmp_path / "out"
    result = cluster_local(given, id="id", keys="tags", output=out, output_format=form)
    assert result.summary.clusters == 1 and "'Ann'" in result.explain("a")[0].record["deep"]
    assert [*load_local(out).records.sort_values("id")["tags"].map(list)] == [["x"], ["x", "y"]]
