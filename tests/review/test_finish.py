"""``review --output``, as a process of its own on loopback."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pandas as pd
import pytest

from bcc_spark import cluster_local, load_local, update
from tests.support import ROOT

TABLE, PAIRS = (ROOT / "examples" / f"customers.{kind}.csv" for kind in ("records", "pairs"))
ALL = "--id", "id", "--fields", "all"


@contextmanager
def review(*arguments):
    """Gives a way to send a request, and a list that gets the lines printed by the end."""
    with subprocess.Popen(
        [sys.executable, "-m", "bcc_spark", "review", *map(str, arguments)],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as server:

        def send(method, path, pair=""):
            (connection := HTTPConnection(url.netloc)).request(
                method, f"{path}?{url.query}&pair={pair}"
            )
            reply = connection.getresponse()
            return reply.status, reply.read().decode()

        try:
            url, printed = urlsplit(server.stdout.readline().split()[1]), []
            yield send, printed
        finally:
            server.send_signal(signal.SIGINT)
        printed += server.stdout.read().splitlines()


def answer(send, word):
    send(
        "POST", f"/answer/{word}", json.loads(send("GET", "/state")[1])["state"]["question"]["pair"]
    )


def cluster_of(out):
    return load_local(out).nodes.set_index("id")["cluster_id"]


def test_finish_obeys_the_answers_that_agree_and_may_be_repeated(tmp_path):
    answers, out = tmp_path / "answers.csv", tmp_path / "out"
    answers.write_text("id_l,id_r,match\nc1,c2,yes\nc2,c3,yes\nc1,c3,no\nc4,c5,yes\n")
    with review(TABLE, answers, *ALL, "--output", out, "--prefer", "id") as (send, printed):
        assert "before Finish" in send("GET", "/result")[1]
        assert send("POST", "/finish")[0] == 200
        clusters = cluster_of(out)
        assert clusters["c4"] == clusters["c5"] and clusters["c1"] != clusters["c2"]
        for word in ["yes", "no"] * 3:
            answer(send, word)
        assert send("POST", "/finish")[0] == 200
        assert "Clusters of customers.records.csv" in send("GET", "/result/report")[1]
    clusters, obeyed = cluster_of(out), pd.read_csv(answers)[3:]
    is_together = obeyed["id_l"].map(clusters) == obeyed["id_r"].map(clusters)
    assert is_together.tolist() == [True, *[True, False] * 3]
    again = cluster_local(TABLE, id="id", fields="all", learn=answers, overrides=obeyed)
    assert clusters.to_dict() == dict(again.nodes[["id", "cluster_id"]].to_numpy())
    assert any(line.startswith("Clusters") for line in printed) and "--overwrite" in printed[-1]


def test_scored_pairs_finish_too_even_without_an_answer(tmp_path):
    flags = "--one-table", "--score=score", "--records", TABLE, "--max-size=2"
    flags += "--output", tmp_path / "out", "--output-format=csv"
    with review(PAIRS, tmp_path / "answers.csv", *flags) as (send, _):
        assert send("POST", "/finish")[0] == 200
    result = load_local(tmp_path / "out")
    assert len(result.records) == 357 and result.summary.largest_cluster == 2


def test_without_an_output_there_is_no_finish(tmp_path):
    with review(TABLE, tmp_path / "answers.csv", *ALL) as (send, printed):
        status, reply = send("POST", "/finish")
    assert status == 409 and "without --output" in reply and "--fields all" in printed[-1]


def test_an_output_that_exists_is_refused_before_the_first_question(command, tmp_path):
    command("cluster", TABLE, out := tmp_path / "out", *ALL)
    said = command("review", TABLE, tmp_path / "answers.csv", *ALL, "--output", out, status=2)
    assert "--overwrite" in said.err


def test_finish_applies_the_verdicts_on_a_result_and_ends(tmp_path):
    out, file = tmp_path / "out", tmp_path / "verdicts.csv"
    cluster_local(TABLE, id="id", fields="all", updatable=True, output=out)
    for turn in (1, 2):
        with review(out, file) as (send, printed):
            assert json.loads(send("GET", "/state")[1])["state"]["goal"] == 50 + 4 * (turn - 1)
            assert turn > 1 or "no yes or no" in send("POST", "/finish")[1]
            for word in ["yes", "no"] * 2:
                answer(send, word)
            assert json.loads(send("POST", "/finish")[1])["state"]["question"] is None
            assert "Most doubtful clusters" in send("GET", "/result/report")[1]
    update(
        out,
        add=pd.read_csv(TABLE)[:5].assign(id=[*"vwxyz"]),
        whole=True,
        output=out,
        overwrite=True,
        engine="local",
    )
    clusters, rows = cluster_of(out), pd.read_csv(file)
    assert (rows["id_l"].map(clusters) == rows["id_r"].map(clusters)).tolist() == [True, False] * 4
    assert "hold in all later runs" in printed[-1]


@pytest.mark.slow
def test_finish_on_spark(tmp_path):
    out, file = tmp_path / "out", tmp_path / "verdicts.csv"
    cluster_local(
        pd.read_csv(PAIRS),
        one_table=True,
        score="score",
        updatable=True,
        batch_edges=1000,
        output=out,
    )
    with review(out, file) as (send, _):
        for word in ["yes", "no"]:
            answer(send, word)
        assert send("POST", "/finish")[0] == send("GET", "/state")[0] == 200
    clusters, rows = cluster_of(out), pd.read_csv(file)
    assert (rows["left"].map(clusters) == rows["right"].map(clusters)).tolist() == [True, False]
    assert load_local(out).summary.engine == "spark"
