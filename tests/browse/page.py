"""A result's page in this process, used through its own links and forms."""

import io
from contextlib import closing, contextmanager
from html.parser import HTMLParser
from urllib.parse import urlencode

import pandas as pd

from bcc_spark.api.browsing import StoredAt
from bcc_spark.browse.routes import result_page
from bcc_spark.browse.workplace import Workplace
from bcc_spark.review.server import application


class View(HTMLParser):
    """The text, the links and the fields of forms on one page."""

    def __init__(self, reply):
        super().__init__()
        self.status, self.text, self.links, self.fields = reply.status_code, "", [], []
        self.feed(reply.text)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        self.links += [given["href"]] if tag == "a" else []
        self.fields += [(given.get("name"), given.get("value"))] if tag == "input" else []

    def handle_data(self, data):
        self.text += data

    def values(self, name):
        return [value for field, value in self.fields if field == name]

    def link(self, part, number=0):
        return [link for link in self.links if part in link][number]


class Page:
    def __init__(self, workplace):
        self.workplace = workplace
        self.client = application([result_page(workplace, True)], "secret").test_client()

    def follow(self, link):
        return View(self.client.get(link, follow_redirects=True))

    def view(self, name="", **query):
        return self.follow(
            f"/result/{name}".rstrip("/") + "?" + urlencode(query | {"token": "secret"})
        )

    def post(self, action, **form):
        address = f"/result/{action}?token=secret"
        return View(self.client.post(address, data=form, follow_redirects=True))

    def cluster(self, query):
        return self.follow(self.view("search", q=query).link("/cluster"))

    def split(self, view, *rows):
        ticked = [view.values("ticked")[row] for row in rows]
        return self.post("decide", sight=view.values("sight")[0], match="no", ticked=ticked)

    def compared(self, one, other):
        joining = self.cluster(one).values("join")[0]
        return self.follow(self.view("search", q=other, join=joining).link("/compare"))

    def decide(self, view, match):
        return self.post("decide", sight=view.values("sight")[0], match=match)

    def undo(self):
        return self.post("undo", key=self.view("verdicts").values("key")[0])

    def table(self, side=0):
        """The download, which waits for the verdicts."""
        reply = self.client.get(f"/result/table/{side}.csv?token=secret")
        return pd.read_csv(io.BytesIO(reply.data), dtype=str, keep_default_na=False)


@contextmanager
def page_of(path, engine="auto"):
    with closing(Workplace()) as workplace:
        workplace.turn_to(
            StoredAt(str(path), engine, None, lambda *paths: ("add", " ".join(paths)))
        )
        yield Page(workplace)
