"""Matching without a person: no answers, old labels, a trusted id. Prints the tables of the docs.

python -m scripts.benchmark_unattended DATA [SUITE ...]
"""

import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import mean, median
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from bcc_spark import LocalResult, cluster_local
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.engines.local import calls
from bcc_spark.run import outcome
from bcc_spark.run.possible import possible_of
from scripts.benchmark_local import OURS, in_turns
from scripts.people import people
from scripts.real_data import LOGS, TABLES, LabelledSet, raw
from scripts.scenarios import (
    TRUSTED,
    merged_share,
    merges_of,
    old_labels,
    with_trusted_id,
    without_duplicates,
)
from scripts.simulation import (
    f1_of_matching,
    f1_of_result,
    is_match,
    job_for,
    matched,
    simulated_answers,
)
from scripts.tables import head, print_suites, row


def _run(dataset: LabelledSet, **more: Any) -> LocalResult:
    return calls.cluster(job_for(dataset, **more))


def _print(rows: Iterator[tuple[str, Sequence[float]]], form: str) -> None:
    """Print each row of figures, and then their means."""
    figures = []
    for name, of_set in rows:
        figures.append(of_set)
        row(name, *(format(figure, form) for figure in of_set))
    row("Mean", *(format(mean(column), form) for column in zip(*figures)))


def no_duplicates(data: Path) -> None:
    def figures(name: str) -> list[float]:
        dataset = without_duplicates(raw(data, name))
        once = matched(dataset)
        return [merged_share(_run(dataset, matched=once, threshold=t)) for t in (None, 0.5)]

    head("Set", "Merged away", "By the best guess")
    for names in (TABLES, LOGS):
        _print(((name, figures(name)) for name in names), ".2%")


def sure(data: Path) -> None:
    head("Table", "Into a stranger", "Found", "Found or possible")
    datasets = ((name, raw(data, name)) for name in TABLES)
    single = ((name, one) for name, one in datasets if one.columns["against"] is None)
    _print(((name, merges_of(one, _run(one))) for name, one in single), ".1%")


def _broken_rules(result: LocalResult) -> int:
    """Count the clusters with two trusted ids, and the ids that are in two clusters."""
    tables = result.records, result.left_records, result.right_records
    rows = pd.concat(table[[TRUSTED, "cluster_id"]] for table in tables if table is not None)
    pairs = rows.dropna().drop_duplicates()
    return sum(int(pairs[name].duplicated().sum()) for name in pairs)


def ways(data: Path) -> None:
    def figures(name: str) -> list[float]:
        dataset = raw(data, name)
        once = matched(dataset)
        settings: list[dict[str, Any]] = [{}, {"threshold": 0.5}, {"learn": old_labels(dataset)}]
        trusting = _run(with_trusted_id(dataset))
        assert not _broken_rules(trusting)
        without = [f1_of_matching(dataset, matched=once, **more) for more in settings]
        return [*without, f1_of_result(dataset, trusting)]

    head("Set", "No answers", "Best guess", "Old labels", "Trusted id")
    _print(((name, figures(name)) for name in TABLES), ".3f")


def language_model(data: Path) -> None:
    """Learn from the stored answers of a large model, which are model-labelled."""

    def figures(file: Path) -> list[float]:
        dataset, answers = raw(data, file.stem), pd.read_csv(file)
        once = matched(dataset)
        decided = answers[answers["match"] != "unsure"]
        wrong = ((decided["match"] == "yes") != is_match(dataset, decided)).mean()
        true = simulated_answers(dataset, matched=once)
        settings: list[dict[str, Any]] = [{"threshold": 0.5}, {"learn": answers}, {"learn": true}]
        return [wrong, *(f1_of_matching(dataset, matched=once, **more) for more in settings)]

    head("Set", "Wrong answers", "Best guess", "Model-labelled answers", "True answers")
    files = sorted(Path(__file__).with_name("model_answers").glob("*.csv"))
    _print(((file.stem, figures(file)) for file in files), ".3f")


def _share_of_possible(source: Path, answers: Path | None) -> float:
    """Measure the time that the table ``possible`` takes, over that of the rest of the run."""
    spent = []

    def timed(*arguments: Any) -> Table:
        began = time.perf_counter()
        table = possible_of(*arguments).collect_if_within(10**9)
        table.count()
        spent.append(time.perf_counter() - began)
        return table

    began = time.perf_counter()
    with patch.object(outcome, "possible_of", timed):
        cluster_local(source, id="id", fields=f"all,-{TRUSTED},-kind,-firm", learn=answers)
    return spent[0] / (time.perf_counter() - began - spent[0])


def rules(data: Path) -> None:
    dataset = people(data, 1_000_000)
    entity = dataset.entities["entity"]
    has_kind = np.random.default_rng(1).random(len(entity)) < 0.9
    rows = with_trusted_id(dataset).pairs
    rows = rows.assign(kind=(entity % 2 + 1).astype(str).where(has_kind), firm="Acme")
    with tempfile.TemporaryDirectory() as folder:
        source, answers = Path(folder, "people"), Path(folder, "answers.csv")
        rows.to_parquet(source, row_group_size=250_000)
        simulated_answers(dataset).to_csv(answers, index=False)
        fields = ",".join(dataset.pairs.columns.drop("id"))
        command = *OURS, "cluster", source, Path(folder, "out"), "--id=id", "--overwrite"
        learning = "--fields", fields, "--learn", answers
        flags = {
            "No rule": (),
            "`--same-if` on an id that a fifth have": ("--same-if", TRUSTED),
            "`--apart-if` on a column of two values": ("--apart-if", "kind"),
            "`--trust`": ("--trust", TRUSTED),
            "`--same-if` on a value that all share": ("--same-if", "firm"),
        }
        used = in_turns({name: (*command, *learning, *more) for name, more in flags.items()})
        head("A million people", "Time", "Ratio", "Peak memory")
        for name, usage in used.items():
            ratio = f"{usage.seconds / used['No rule'].seconds:.2f}x"
            row(name, f"{usage.seconds:.1f} s", ratio, f"{usage.peak_bytes / 1e9:.2f} GB")
        head("A million people", "`possible` adds")
        for name, learn in {"No answers": None, "100 answers": answers}.items():
            row(name, f"{median(_share_of_possible(source, learn) for _ in range(3)):.1%}")


SUITES = {suite.__name__: suite for suite in (no_duplicates, sure, ways, language_model, rules)}

if __name__ == "__main__":
    print_suites(__doc__, SUITES)
