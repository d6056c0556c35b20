"""The server of ``bcc-spark review``, on loopback. tests/integration has the page in a browser."""

import json
from http.client import HTTPConnection
from threading import Thread
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest

from bcc_spark.review.server import listen
from bcc_spark.review.session import Session, changed_share, marked
from bcc_spark.review.sheet import Sheet
from scripts.customers import customers
from scripts.real_data import Dedupe
from scripts.simulation import asker_of


@pytest.fixture(scope="module")
def asker():
    return asker_of(Dedupe(*customers(40)[1:], {"one_table": True, "score": "score"}))


@pytest.fixture
def page(asker, tmp_path):
    file = tmp_path / "answers.csv"
    server, address = listen(Session(asker, Sheet(str(file)), "the command"), 0)
    Thread(target=server.serve_forever, args=[0.01]).start()
    url = urlsplit(address)

    def send(path, query=url.query, **headers):
        connection = HTTPConnection(url.netloc)
        connection.request("POST" if "answer" in path else "GET", f"{path}?{query}", None, headers)
        reply = connection.getresponse()
        return reply.status, json.load(reply) if "json" in reply.headers["Content-Type"] else None

    assert server.socket.getsockname()[0] == "127.0.0.1"
    yield SimpleNamespace(send=send, file=file, host=url.netloc)
    server.shutdown()


def test_only_the_printed_address_is_answered(page):
    for path in ("/", "/page.js", "/state", "/answer/0/yes"):
        assert page.send(path, query="")[0] == page.send(path, query="token=%C3%A9")[0] == 403
        assert page.send(path, Host="127.0.0.1.example.org")[0] == 403
        assert page.send(path, Origin="http://example.org")[0] == 403
        assert page.send(path, Origin="null")[0] == 403
        assert not page.file.exists()
        assert page.send(path, Origin=f"http://{page.host}")[0] == 200


def test_each_answer_is_saved_once_and_a_restart_goes_on(page, asker):
    states = [page.send("/state")[1]]
    for turn in range(23):
        states.append(page.send(f"/answer/{turn}/{['yes', 'no', 'unsure'][turn % 3]}")[1])
        assert page.send(f"/answer/{turn}/yes")[1] == states[-1]  # From a second tab.
        assert len(pd.read_csv(page.file)) == turn + 1
    assert states[19]["changed"] is None and 0 <= states[20]["changed"] <= 1
    again = Session(asker, Sheet(str(page.file)), "the command").state()
    assert json.loads(json.dumps(again)) == states[-1]
    for turn in range(23, 17, -1):
        assert page.send(f"/answer/{turn}/undo")[1] == states[turn - 1]


def test_another_programs_change_is_not_overwritten(page):
    page.send("/answer/0/yes")
    page.file.write_text(edited := page.file.read_text().replace("yes", "no"))
    status, reply = page.send("/answer/1/yes")
    assert status == 409 and "another program" in reply["error"]
    assert page.file.read_text() == edited


def test_differences_are_marked():
    assert marked("Mill Road", "Mill Rd") == [
        [("Mill R", False), ("oa", True), ("d", False)],
        [("Mill R", False), ("d", False)],
    ]


def test_a_change_counts_among_the_matched_nodes():
    assert changed_share(np.array([0, 0, 1, 1, 2, 3]), np.array([5, 5, 1, 2, 3, 4])) == 0.5
