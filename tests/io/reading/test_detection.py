"""Detection and parsing, on bytes alone."""

import csv
import io
import random

import pytest

from bcc_spark import InputError
from bcc_spark.core.job import FormatOptions
from bcc_spark.io.reading.delimited.header import Evidence
from bcc_spark.io.reading.delimited.look import look_at
from bcc_spark.io.reading.delimited.quoting import MISQUOTED, Dialect, standardised
from bcc_spark.io.reading.text import Head

PIECES = [
    "007",
    "1e5",
    "NA",
    "null",
    "#12",
    "é",
    "€",
    "a b",
    ",",
    ";",
    "|",
    '"',
    "\\",
    "\n",
    "\r\n",
    "\t",
    "::",
    "%",
]


def rows_of(data, names=(), **form):
    look = look_at(Head.of(data, None, "file").text, names, 2, FormatOptions(**form))
    return look, [row[:2] for row in look.body]


@pytest.mark.parametrize("seed", range(20))
def test_round_trip(seed):
    rng = random.Random(seed)
    for _ in range(40):
        delimiter, ending = rng.choice(",;\t|"), rng.choice(["\n", "\r\n", "\r"])
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
        header = rng.choice([None, ["user", "item"], [" Left ID", "RIGHT_id "]])

        def id(rng=rng):
            return f"{rng.randrange(50)}{rng.choice(PIECES) * (rng.random() < 0.3)}x"

        rows = [[id(), id()] for _ in range(rng.randint(5, 40))]
        lines = [[""] * rng.choice([0, 2]), *([header] if header else []), *rows]
        trailing, out = [""] * rng.randrange(2), io.StringIO()
        out.write(rng.choice(["", f"sep={delimiter}{ending}"]))
        out.write(rng.choice(["", f"# a comment, with; marks{ending}% 3 4{ending}"]))
        out.write(rng.choice(["", f"Export of Monday{ending}"]) if header else "")
        for line in lines:
            one = io.StringIO()
            quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
            csv.writer(one, delimiter=delimiter, quoting=quoting).writerow(line + trailing)
            out.write(one.getvalue().removesuffix("\r\n") + ending)
        dialect, read = rows_of(out.getvalue().encode(encoding))
        assert (dialect.dialect.delimiter, read, dialect.fit) == (delimiter, rows, 1), (
            out.getvalue()
        )
        assert (dialect.header is None) == (header is None)


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n3,4\n",
        "alice,book\nbob,pen\n",
        "NA,null\n007,1e5\n1,2\n3,4\n",
        "#12,a\n#13,b\n",
        "#12,a\n13,b\n",
        "user1,item1\nuser2,item2\n",
        "user_a,item_x\nuser_b,item_y\n",
        "user,item\nuser,pen\n",
        "Ann Lee,red pen\nBo Li,blue pen\n",
        "alice,b1\nu1,b2\nu2,b3\nu4,b4\n",
        "a,x\n",
    ],
)
def test_a_file_without_a_header_loses_no_row(text):
    assert rows_of(text.encode())[1] == [line.split(",") for line in text.splitlines()]


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("a,b\n1,2\n", ["a", "b"]),
        ("id1,id2\n1,2\n", ["id1", "id2"]),
        ("name,fruit\nalice,apple\n", ["name", "fruit"]),
        ("#user,item\nalice,apple\n", ["user", "item"]),
        ("Export 2026, all shops\nuser,item\nalice,apple\n", ["user", "item"]),
        ("Export,,\n,,\nuser,item,\nalice,apple,\n", ["user", "item"]),
        (",0,1\n0,5,6\n", ["", "0", "1"]),
        ("first name,last name\nAnn May,Lee Li\n", ["first name", "last name"]),
        ("user item score\nalice apple 0,5\n", ["user", "item", "score"]),
        ("user,item\na|b,c|d\n", ["user", "item"]),
    ],
)
def test_headers(text, header):
    dialect, rows = rows_of(text.encode())
    assert (dialect.header, len(rows)) == (header, 1)


def test_doubt_is_voiced_and_flags_settle_it():
    text = b"foo,bar\nalice,apple\n"
    assert rows_of(text)[0].evidence == Evidence.NONE
    assert rows_of(text, header=True)[1] == rows_of(text, ["FOO"])[1] == [["alice", "apple"]]
    assert len(rows_of(b"user,item\n1,2\n", header=False)[1]) == 2
    with pytest.raises(InputError, match="--delimiter"):
        rows_of(b"1|2,3\n4|5,6\n")
    assert rows_of(b"1|2,3\n", delimiter=",")[1] == [["1|2", "3"]]


def test_any_text_is_read_alike_in_one_block_or_two():
    rng = random.Random(0)
    for _ in range(3000):
        text = "".join(rng.choices('ab,,"" \t\n\n\r:', k=rng.randrange(30)))
        dialect, cut = Dialect(rng.choice([",", "\t", " ", "::"])), text.find("\n") + 1
        start = standardised(text[:cut], dialect, may_go_on=True)
        rest = standardised(start.unfinished + text[cut:], dialect)
        assert start.text + rest.text == standardised(text, dialect).text, (text, dialect)


@pytest.mark.parametrize("below", ["c,d\n", 'c,d\ne,"f"\n', 'c,"d, e"\n'])
def test_an_unclosed_quote_swallows_no_row(below):
    text = standardised(f'a,"b\n{below}', Dialect(",")).text
    assert text == f'a,{MISQUOTED}"b\n{below}'
