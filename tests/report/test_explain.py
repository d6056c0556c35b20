import json

import pytest

from tests.support import count_pairs, labels, random_pairs, stored, weights


@pytest.mark.parametrize(
    ("side", "variant"),
    [
        ("left", {"score": "none"}),
        pytest.param("right", {"score": "score", "threshold": 0.25}, marks=pytest.mark.core),
    ],
)
def test_lists_and_moves_agree_with_a_recount(command, tmp_path, side, variant):
    pairs = random_pairs(0, 12)
    pairs.to_parquet(source := tmp_path / "pairs")
    flags = [f"--{name}={value}" for name, value in variant.items()]
    command("cluster", source, out := tmp_path / "out", "--left=left", "--right=right", *flags)
    cluster_of, node = labels(stored(out)), pairs[side].mode()[0]
    (told,) = json.loads(command("explain", out, node, "--side", side, "--json", "--limit", 50).out)

    table, other = weights(pairs, **variant), "right" if side == "left" else "left"
    row = table.loc[node] if side == "left" else table[node]
    kinds = {
        id: (weight > 0, cluster_of[other, id] == told["cluster_id"]) for id, weight in row.items()
    }
    for name, kind in {"inside": (1, 1), "outside": (1, 0), "added": (0, 1)}.items():
        assert {int(pair["id"]) for pair in told[name]["pairs"]} == {
            i for i in kinds if kinds[i] == kind
        }
    assert len(told["moves"]) > 1
    for move in told["moves"]:
        moved = count_pairs(pairs, cluster_of | {(side, node): move["cluster_id"]}, **variant)
        assert move["cost"] == pytest.approx(moved - count_pairs(pairs, cluster_of, **variant))


def test_unknown_nodes_and_changed_input(command, tmp_path):
    (source := tmp_path / "pairs").write_text("1,2\n")
    command("cluster", source, out := tmp_path / "out")
    source.write_text("1,3\n")
    assert "not the input" in command("explain", out, 1, status=2).err
    ended = command("explain", out, 9, "--input", source, status=2)
    assert "not the input" in ended.err and "no left or right node '9'" in ended.err
    source.unlink()
    assert "--input" in command("explain", out, 1, status=2).err
    assert "is no report" in command("report", out, out / "summary.json", status=2).err
