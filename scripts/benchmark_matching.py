"""Accuracy, time and memory of ``--fields`` and ``--links``. Prints the tables of the docs.

python -m scripts.benchmark_matching DATA [SUITE ...]
"""

import sys
import tempfile
import time
from pathlib import Path
from statistics import mean, median

import numpy as np
import pandas as pd

from bcc_spark.review.learning import GOAL, ROUND
from bcc_spark.review.session import Ending, Session
from bcc_spark.review.sheet import Sheet
from scripts.benchmark_local import OURS, in_turns, measure
from scripts.people import people
from scripts.real_data import LOGS, TABLES, THIN_LOGS, LabelledSet, raw
from scripts.simulation import (
    asker_of,
    f1_of_components,
    f1_of_matching,
    is_match,
    matched,
    simulated_answers,
)
from scripts.tables import head, print_suites, row

_SEEDS = range(5)
_DATE, _PHONE = r"^(\d{4})-(\d\d)-(\d\d)$", r"^\(?(\d{3})\D{0,2}(\d{3})\D?(\d{4})$"


def _figures(dataset: LabelledSet, wrong: tuple[float, ...] = (0, 0.05)) -> list[float]:
    """List the F1 of components, of the best guess, and then the median with 100 for each share of
    wrong ones.
    """
    once = matched(dataset)

    def learned(seed: int, share: float) -> float:
        answers = simulated_answers(dataset, seed, share, matched=once)
        return f1_of_matching(dataset, matched=once, learn=answers)

    guess = f1_of_matching(dataset, matched=once, threshold=0.5)
    medians = [median(learned(seed, share) for seed in _SEEDS) for share in wrong]
    return [f1_of_components(dataset, once), guess, *medians]


def accuracy(data: Path) -> None:
    head("Set", "Components", "Best guess", "100 answers", "5% of them wrong")
    tables: list[list[float]] = []
    for name in (*TABLES, "", *LOGS, *THIN_LOGS):
        figures = _figures(raw(data, name)) if name else [*map(mean, zip(*tables))]
        tables.append(figures)
        row(name or "Mean of the tables", *(f"{figure:.3f}" for figure in figures))


def _respelt(table: pd.DataFrame) -> pd.DataFrame:
    """A random half of the values in capitals and with accents, or as other dates and phones."""
    table = table.copy()
    rng = np.random.default_rng(0)
    for name in table.columns.drop("id"):
        text = table[name].astype("string")
        other = text.str.replace(_DATE, r"\2/\3/\1", regex=True)
        other = other.str.replace(_PHONE, r"+1 (\1) \2-\3", regex=True)
        table[name] = text.where(
            rng.random(len(text)) < 0.5, other.str.upper().str.replace("E", "É")
        )
    return table


def respelling(data: Path) -> None:
    head("Set", "Change with no answers", "With 100")
    for name in ("historical-50k", "schools", "restaurants", "bank-transactions"):
        dataset = raw(data, name)
        against = dataset.columns["against"]
        columns = dataset.columns | {"against": None if against is None else _respelt(against)}
        other = dataset._replace(pairs=_respelt(dataset.pairs), columns=columns)
        before, after = (_figures(variant, wrong=(0,))[1:] for variant in (dataset, other))
        row(name, *(f"{b - a:+.3f}" for a, b in zip(before, after)))


def _waits(dataset: LabelledSet, scratch: Path) -> tuple[float, float]:
    """Time the wait for the first question, and the longest for a later one.

    It leaves the answers.
    """
    began = time.perf_counter()
    session = Session(asker_of(dataset), Sheet(str(scratch / "answers.csv")), Ending("", ""))
    waits = []
    for _ in range(GOAL):
        session.state()
        waits.append(time.perf_counter() - began)
        question = session.question()
        assert question
        answer = "yes" if is_match(dataset, pd.DataFrame([question.pair])).item() else "no"
        began = time.perf_counter()
        session.answer(question.key, answer)
    return waits[0], max(waits[ROUND:])


def scale(data: Path) -> None:
    head("People", "Time", "Ratio", "Peak memory", "First question", "A later round", "F1")
    floor = sys.executable, "-c", "import numba, pandas, pyarrow.parquet"
    before = in_turns({"": floor}, runs=7)[""].seconds
    row("Importing numba, pandas and pyarrow.parquet", f"{before:.2f} s", *[""] * 5)
    for records in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            dataset = people(data, records)
            source = Path(folder, "people")
            answers = Path(folder, "answers.csv")
            dataset.pairs.to_parquet(source, row_group_size=250_000)
            waits = _waits(dataset, Path(folder))
            flags = "--id=id", "--fields=all", "--overwrite", "--learn", answers
            command = *OURS, "cluster", source, Path(folder, "out"), *flags
            used = in_turns({"": command})[""] if records < 10**6 else measure(command)
            f1 = f1_of_matching(dataset, learn=str(answers))
        times = f"{used.seconds:.1f} s", f"{used.seconds / before:.1f}x"
        row(
            records,
            *times,
            f"{used.peak_bytes / 1e9:.2f} GB",
            *(f"{wait:.1f} s" for wait in waits),
            f"{f1:.3f}",
        )
        before = used.seconds


SUITES = {suite.__name__: suite for suite in (accuracy, respelling, scale)}

if __name__ == "__main__":
    print_suites(__doc__, SUITES)
