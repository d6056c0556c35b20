import numpy as np
import pyarrow as pa
import pytest

from bcc_spark.match.spelling import Calendar, calendar_of, numbers_of, spelt


@pytest.mark.parametrize(
    "spellings",
    [
        ("2011-04-09", "09/04/2011", "04/09/2011", "9 Apr 2011", "April 9th, 2011", "20110409"),
        (
            "1979-10-21",
            "21.10.1979",
            "10/21/79",
            "21-OCT-79",
            "1979/10/21 00:00:00",
            "21. Okt. 1979",
        ),
        (
            "+44 20 7946 0011",
            "020 7946 0011",
            "(020) 79460011",
            "00442079460011",
            "+44 (0)20 7946 0011",
        ),
        ("212/484-5113", "1-212-484-5113", "+1 (212) 484 5113", "2124845113", "212.484.5113"),
        ("$1,299.00", "1.299,00 €", "1299", "1299.0", "01299", "\u0661\u0662\u0669\u0669"),
        ("0.50", "0,5", "EUR 0.5"),
    ],
)
def test_spellings_of_one_value(spellings):
    number = numbers_of(text := spelt(pa.array(spellings)))
    assert len(text.unique()) == 1 and (number == number[0]).all()


@pytest.mark.parametrize(
    ("proof", "meant"), [("25/12/2020", "20200403"), ("12/25/2020", "20200304")]
)
def test_the_column_says_whether_the_day_comes_first(proof, meant):
    assert spelt(pa.array(["03/04/2020", proof])).to_pylist() == [meant, "20201225"]


def test_dates_are_a_day_apart_across_months():
    assert np.diff(numbers_of(spelt(pa.array(["2020-02-29 10:30", "1 March 2020"])))) > 0


def test_placeholders_are_blank_but_names_are_not():
    blanks = ["", " ", "N/A", "NULL", "Unknown", "???", "-", "999-999-9999", "noemail@example.org"]
    text = spelt(pa.array([*blanks, "Petra Null", "0", "2020-13-45"])).to_pylist()
    assert not any(text[: len(blanks)]) and all(text[len(blanks) :])


@pytest.mark.parametrize("seed", range(5))
def test_a_column_is_spelt_alike_in_any_pieces(seed):
    rng = np.random.default_rng(seed)
    forms = ["{}/{}/2020", "{1}/{0}/2020", "2020-{1}-{0}"]
    days = (rng.choice(forms).format(rng.integers(1, 16), rng.integers(1, 5)) for _ in range(40))
    pieces = [pa.array(part) for part in np.array_split([*dict.fromkeys(days)], 6)]
    whole = Calendar.united([*map(calendar_of, pieces)])
    apart = pa.concat_arrays([spelt(piece, lambda: whole) for piece in pieces])
    assert apart == spelt(pa.concat_arrays(pieces))
