"""The server of ``bcc-spark review``, on loopback. tests/integration has the page in a browser."""

import json
from functools import partial
from http.client import HTTPConnection
from threading import Thread
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest

from bcc_spark.review.learning import changed_share
from bcc_spark.review.quiz import add_to
from bcc_spark.review.routes import question_page
from bcc_spark.review.server import listen
from bcc_spark.review.session import Ending, Session
from bcc_spark.review.sheet import Sheet
from scripts.customers import customers
from scripts.real_data import LabelledSet
from scripts.simulation import asker_of


@pytest.fixture(scope="module")
def asker():
    return asker_of(LabelledSet(*customers(40)[1:], {"one_table": True, "score": "score"}))


@pytest.fixture
def page(asker, tmp_path):
    file = tmp_path / "answers.csv"
    session = Session(asker, Sheet(str(file)), Ending("run", "the command"))
    server, address = listen([question_page(session)], 0)
    Thread(target=server.serve_forever, args=[0.01]).start()
    url = urlsplit(address)

    def send(path, query=url.query, pair="", **headers):
        connection, method = HTTPConnection(url.netloc), "POST" if "answer" in path else "GET"
        connection.request(method, f"{path}?{query}&pair={pair}", None, headers)
        reply = connection.getresponse()
        return reply.status, json.load(reply) if "json" in reply.headers["Content-Type"] else None

    def say(answer, shown):
        """As a tab that shows this state does."""
        pair = shown["last" if answer == "undo" else "question"]["pair"]
        return send(f"/answer/{answer}", pair=pair)[1]

    assert server.socket.getsockname()[0] == "127.0.0.1"
    first = send("/state")[1]["state"]
    yield SimpleNamespace(send=send, say=say, first=first, file=file, host=url.netloc)
    server.shutdown()


def test_only_the_printed_address_is_answered(page):
    send = partial(page.send, pair=page.first["question"]["pair"])
    for path in ("/", "/page.js", "/state", "/answer/yes"):
        assert send(path, query="")[0] == send(path, query="token=%C3%A9")[0] == 403
        assert send(path, Host="127.0.0.1.example.org")[0] == 403
        assert send(path, Origin="http://example.org")[0] == 403
        assert send(path, Origin="null")[0] == 403
        assert not page.file.exists()
        assert send(path, Origin=f"http://{page.host}")[0] == 200


def test_each_answer_is_saved_once_and_a_restart_goes_on(page, asker):
    states = [page.first]
    for turn in range(23):
        states.append(page.say(["yes", "no", "unsure"][turn % 3], states[-1])["state"])
        from_a_second_tab = page.say("yes", states[-2])
        assert (
            from_a_second_tab["state"] == states[-1] and "not saved" in from_a_second_tab["error"]
        )
        assert len(pd.read_csv(page.file)) == turn + 1
    assert "learns after" in states[19]["note"] and "The last round changed" in states[20]["note"]
    again = Session(asker, Sheet(str(page.file)), Ending("run", "the command")).state()
    assert json.loads(json.dumps(again)) == states[-1]
    for turn in range(23, 17, -1):
        assert page.say("undo", states[turn]) == {"state": states[turn - 1]}
        assert "Nothing was undone" in page.say("undo", states[turn])["error"]


def test_an_answer_goes_to_its_own_pair_however_many_rows_there_are(page):
    """One tab takes its answers back and gives others, which leads to another second round."""
    shown = page.first
    for _ in range(20):
        stale = shown = page.say("yes", shown)["state"]
    for answer in ["undo"] * 20 + ["yes", "no"] * 10:
        shown = page.say(answer, shown)["state"]
    assert shown["answered"] == stale["answered"] and shown["question"] != stale["question"]
    assert "not saved" in page.say("yes", stale)["error"] and len(pd.read_csv(page.file)) == 20


@pytest.mark.parametrize("name", ["answers.csv", "answers.xlsx"])
def test_undo_clears_one_answer_and_nothing_else(asker, tmp_path, name):
    said, notes = ["yes", "no", "", ""], ["sure", "", "ask Kim", "=1+1"]
    rows = [question.row(with_key=True) for question in asker.ask(None, 4)]
    Sheet(file := str(tmp_path / name)).add(
        row | {"match": match, "note": note} for row, match, note in zip(rows, said, notes)
    )
    before, session = Sheet(file).rows, Session(asker, Sheet(file), Ending("", ""))
    assert session.state()["question"]["pair"] == rows[2]["pair_key"]
    session.undo(session.state()["last"]["pair"])

    def saved():
        return [{name: row[name] for name in before[0]} for row in Sheet(file).rows]

    assert saved() == [before[0], before[1] | {"match": ""}, *before[2:]]
    for _ in range(3):
        session.answer(session.state()["question"]["pair"], "yes")
    assert saved() == [row | {"match": "yes"} for row in before]


def test_another_programs_change_stays_and_counts(page):
    shown = page.say("yes", page.first)["state"]
    page.file.write_text(page.file.read_text().replace("yes", "no"))
    assert page.say("yes", shown)["state"]["answered"] == 2
    assert pd.read_csv(page.file)["match"].tolist() == ["no", "yes"]


def test_a_file_that_cannot_be_read_is_left_alone_until_it_can(page):
    shown, whole = page.say("yes", page.first)["state"], page.file.read_bytes()
    page.file.write_bytes(whole[:-9])
    for _ in range(2):
        assert "unclosed" in page.say("no", shown)["error"] and page.file.read_bytes() == whole[:-9]
    page.file.write_bytes(whole)
    assert page.say("no", shown)["state"]["answered"] == 2


def test_questions_keeps_an_answer_that_came_while_it_worked(page, asker):
    sheet = Sheet(str(page.file))
    page.say("yes", page.first)
    assert add_to(sheet, asker, 20) == 19
    rows = pd.read_csv(page.file)
    assert rows["match"].count() == 1 and rows["pair_key"].nunique() == len(rows) == 20


def test_a_change_counts_among_the_matched_nodes():
    assert changed_share(np.array([0, 0, 1, 1, 2, 3]), np.array([5, 5, 1, 2, 3, 4])) == 0.5


def test_answers_that_cannot_be_enforced_are_counted(asker):
    rows = [("c1", "c2", "yes"), ("c2", "c3", "yes"), ("c1", "c3", "no"), ("c4", "c5", "yes")]
    kept = asker.describer.as_overrides(pd.DataFrame(rows, columns=["left", "right", "match"]))
    assert kept.table.count() == 1 and "3 answers contradict" in kept.warnings[0]
