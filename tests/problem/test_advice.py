"""Likely mistakes are refused in words that name the remedy, and clean input gets none."""

import unicodedata

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local
from scripts.families import planted
from tests.support import biclique, data, frame, read

CHAIN = [(n, n + 1) for n in range(30)]


def warnings(pairs, columns=None, **options):
    pairs = pairs if columns is None else pd.DataFrame(pairs, columns=columns)
    return " ".join(cluster_local(pairs, **options).summary.warnings)


def refusal(pairs, columns=None, **options):
    with pytest.raises(InputError) as refused:
        warnings(pairs, columns, **options)
    # The rows of the pivot alone may never change, so there it stays a warning.
    assert str(refused.value) in warnings(pairs, columns, effort="pivot", **options)
    return str(refused.value)


@pytest.mark.parametrize(
    "columns", [("unique_id_l", "unique_id_r"), ("id1", "id2"), ("src", "dst")]
)
def test_twin_columns_give_one_table_away(columns):
    assert "--one-table" in refusal(CHAIN, columns)
    assert not warnings(CHAIN, columns, one_table=True)
    assert not warnings(CHAIN, columns, one_table=False)
    assert not warnings([(a, b + 100) for a, b in CHAIN], columns)


def test_shared_ids_give_one_table_away_unless_they_are_small_integers():
    assert "--one-table" in refusal([(f"r{a}", f"r{b}") for a, b in CHAIN], ("old", "new"))
    assert not warnings(CHAIN, ("user", "item"))


@pytest.mark.parametrize("id", ["undefined", "NULL", "Unknown", "0000000000"])
def test_placeholders(id):
    rows = [(f"u{n}", id) for n in range(20)]
    assert "link nothing" in (told := warnings(rows, ("user", "device"))) and id in told
    assert not warnings(rows[:1], ("user", "device"))
    assert not warnings(rows, ("user", "device"), exact_ids=True)


@pytest.mark.parametrize("twin", [unicodedata.normalize("NFD", "José M"), "José\u00a0M"], ids=ascii)
def test_ids_that_differ_only_in_form(twin):
    assert "Unicode form" in refusal([("José M", "x"), (twin, "y")], ("user", "item"))
    assert not warnings([("Ann", "x"), (twin, "y")], ("user", "item"))


def test_only_the_new_pairs_with_previous():
    old = cluster_local(frame(biclique("abcd", "wxyz")))
    assert "6 of the 8 nodes of --previous" in warnings(frame([("a", "x")]), previous=old)
    assert not warnings(frame(biclique("abc", "xyz")), previous=old)


def test_clean_input_is_quiet():
    assert not warnings(planted(5000).set_axis(["user", "item"], axis=1))
    for name in ("groceries.csv", "lastfm-2k/user_artists.dat", "ml-latest-small/ratings.csv"):
        assert not warnings(read(name)), name
    for name in ("abt-buy", "dblp-acm"):
        pairs = pd.read_csv(data(f"linkage/{name}.pairs.csv"))
        assert "placeholder" not in warnings(pairs, score="score"), name


@pytest.mark.parametrize("forms", [("NFC", "NFD"), ("NFD", "NFC")])
def test_records_that_spell_an_id_otherwise_than_the_pairs(forms):
    in_pairs, in_records = (unicodedata.normalize(form, "José") for form in forms)
    records = pd.DataFrame({"left": [in_records], "age": [30]})
    assert "Unicode form" in refusal(frame([(in_pairs, "tea")]), left_records=records)
