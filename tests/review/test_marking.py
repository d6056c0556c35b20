import random

import pytest

from bcc_spark.review.marking import marked


def differences(one, other):
    marks = marked(one, other)
    assert ["".join(text for text, _ in pieces) for pieces in marks] == [one, other]
    return [[text for text, differs in pieces if differs] for pieces in marks]


def test_short_texts_differ_by_letters():
    assert differences("Mill Road", "Mill Rd") == [["oa"], []]
    assert differences("kettle", "stockpot") == [["kettle"], ["stockpot"]]
    assert differences("kettle", "") == differences("", "") == [[], []]


def test_right_to_left_texts_differ_by_whole_words():
    assert differences("محمد عبد الله", "محمود عبد الله") == [["محمد"], ["محمود"]]


@pytest.mark.parametrize("length", [600, 5000, 300_000])
@pytest.mark.parametrize(
    "letters", ["abcdefghijk  ", "0123456789abcdef", "東京都市区町村山川田中本"]
)
def test_two_edits_far_apart_mark_little_of_a_long_text(length, letters):
    text = "".join(random.Random(length).choices(letters, k=length))
    ours, theirs = differences(text, f"{text[:20]}XY{text[20:-20]}Z{text[-19:]}")
    assert len("".join(ours + theirs)) < 150 and {*"XYZ"} <= {*"".join(theirs)}
