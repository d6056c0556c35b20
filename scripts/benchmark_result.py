"""A result as a place to work: how true a lookup is, and how long the page takes.

python -m scripts.benchmark_result DATA [SUITE ...]
"""

import html
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from urllib.parse import urlencode, urljoin, urlsplit
from urllib.request import urlopen

import numpy as np
import pandas as pd

from bcc_spark import LocalResult, cluster_local, load_local, update
from scripts.benchmark_local import OURS, measure
from scripts.people import people, with_slip
from scripts.real_data import LabelledSet, raw
from scripts.simulation import simulated_answers
from scripts.tables import head, print_suites, row

_LEFT_OUT, _TURNS = 1000, 30
_SETS = ("historical-50k", "febrl3", "applicants", "schools", "discs", "abt-buy", "lastfm-30")


def without_some(dataset: LabelledSet, count: int) -> tuple[LabelledSet, pd.DataFrame]:
    """Leave out the rows of so many random ids. Returns the rest as a set, and those rows."""
    ids = dataset.pairs[dataset.columns["id"]]
    chosen = np.random.default_rng(0).choice(ids.unique(), count, replace=False)
    is_left_out = ids.isin(chosen)
    return dataset._replace(pairs=dataset.pairs[~is_left_out]), dataset.pairs[is_left_out]


def agreement(result: LocalResult, rows: pd.DataFrame, id: str) -> float:
    """Give the share of new ids for which a lookup names the cluster that an update puts them in.

    It must name none for an id that ends up with no earlier one.
    """
    best_matches = result.lookup(rows).drop_duplicates("row")
    named = best_matches.set_index(rows[id].to_numpy()[best_matches["row"]])["cluster_id"].to_dict()
    added: dict[str, Any] = {"add" if result.left is None else "left_records": rows}
    updated = update(result, **added)
    before, after = ((it.nodes if it.left is None else it.right) for it in (result, updated))
    now = after.set_index(after.columns[0])["cluster_id"]
    earlier = before.groupby(before.iloc[:, 0].map(now))["cluster_id"].agg(set).to_dict()
    nodes = updated.nodes if updated.left is None else updated.left
    joined = nodes.set_index(nodes.columns[0])["cluster_id"][rows[id].unique()]
    return float(np.mean([named.get(new) in earlier.get(it, {None}) for new, it in joined.items()]))


def lookups(data: Path) -> None:
    head("Set", "Left out", "Without answers", "With 100")
    for name in ("A million people", *_SETS):
        dataset = raw(data, name) if name in _SETS else people(data, 1_000_000)
        id = dataset.columns["id"]
        count = min(_LEFT_OUT, dataset.pairs[id].nunique() // 10)
        rest, rows = without_some(dataset, count)
        results = (
            cluster_local(rest.pairs, **rest.columns, learn=answers, updatable=True)
            for answers in (None, simulated_answers(rest))
        )
        row(name, count, *(f"{agreement(result, rows, id):.1%}" for result in results))


def _seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def _page_times(out: Path, table: pd.DataFrame) -> Iterator[tuple[str, list[float]]]:
    """Use the page over HTTP, as the command serves it. Each search has a slip."""
    rng = np.random.default_rng(0)
    began = time.perf_counter()
    command = [*map(str, OURS), "review", str(out)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            address = server.stdout.readline().split()[1]

            def get(link: str, form: dict[str, str] | None = None) -> str:
                sent = form and urlencode(form).encode()
                with urlopen(urljoin(address, html.unescape(link)), sent or None) as reply:
                    return str(reply.read().decode())

            get(address)
            yield "Starting, up to the overview", [time.perf_counter() - began]
            token = urlsplit(address).query
            searches, views, pages = [], [], []
            for person in table.sample(_TURNS, random_state=0).itertuples():
                words = (
                    f"{person.first_name} {with_slip(f'{person.surname}x', rng)} {person.postcode}"
                )
                link = f"/result/search?{token}&{urlencode({'q': words})}"
                searches.append(_seconds(partial(get, link)))
                cluster_link = re.findall(r'href="(/result/cluster[^"]*)', get(link))[0]
                views.append(_seconds(partial(get, cluster_link)))
                pages.append(get(cluster_link))
            yield "A search", searches
            yield "A cluster's view", views
            yield "The first cases to review", [_seconds(partial(get, f"/result/review?{token}"))]
            page = next(page for page in pages if 'name="ticked"' in page)
            form = dict(
                re.findall(r'name="(ticked|sight|back)" value="([^"]*)"', html.unescape(page))
            )
            yield "Saving a verdict", [_seconds(partial(get, f"/result/decide?{token}", form))]
        finally:
            server.send_signal(signal.SIGINT)


def _lookup_times(out: Path, rows: pd.DataFrame) -> Iterator[tuple[str, list[float]]]:
    first, *others = rows.drop(columns="id")[: _TURNS + 1].to_dict("records")
    began = time.perf_counter()
    result = load_local(out)
    result.lookup(first)
    yield "Loading, up to the first lookup", [time.perf_counter() - began]
    yield "A lookup of one record", [_seconds(partial(result.lookup, it)) for it in others]
    yield f"A lookup of {len(rows):,}", [_seconds(partial(result.lookup, rows))]


def waits(data: Path) -> None:
    rest, rows = without_some(people(data, 1_000_000 + _LEFT_OUT), _LEFT_OUT)
    head("", "Median", "Longest", "The run over the median")
    with tempfile.TemporaryDirectory() as folder:
        source, answers, out = (Path(folder, name) for name in ("people", "answers.csv", "out"))
        rest.pairs.to_parquet(source, row_group_size=250_000, index=False)
        simulated_answers(rest).to_csv(answers, index=False)
        flags = "--id=id", "--fields=all", "--updatable", "--learn", answers
        run = measure((*OURS, "cluster", source, out, *flags)).seconds
        row("The run", f"{run:.1f} s", "", "")
        for name, seconds in (*_lookup_times(out, rows), *_page_times(out, rest.pairs)):
            usual = median(seconds)
            row(name, f"{usual:.3f} s", f"{max(seconds):.3f} s", f"{run / usual:,.1f}")


SUITES = {suite.__name__: suite for suite in (lookups, waits)}

if __name__ == "__main__":
    print_suites(__doc__, SUITES)
