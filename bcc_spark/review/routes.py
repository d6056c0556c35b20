"""The routes of the page that asks questions."""

from collections.abc import Callable
from threading import Lock
from typing import Any

import flask

from bcc_spark.core.errors import InputError
from bcc_spark.review.server import asset
from bcc_spark.review.session import Outdated, Session


def question_page(session: Session) -> flask.Blueprint:
    """Make the routes. Each action replies with the state that follows it."""
    page = flask.Blueprint("questions", __name__)
    one_at_a_time = Lock()

    @page.get("/", defaults={"name": "page.html"})
    @page.get("/<any('page.js', 'view.js', 'input.js', 'page.css'):name>")
    def file(name: str) -> flask.Response:
        return asset("bcc_spark.review", name)

    def after(action: Callable[[], None]) -> Any:
        with one_at_a_time:
            try:
                try:
                    action()
                except Outdated as notice:
                    return {"error": str(notice), "state": session.state()}, 409
                return {"state": session.state()}
            except (InputError, OSError) as error:
                return {"error": str(error)}, 409

    @page.get("/state")
    def state() -> Any:
        return after(lambda: None)

    @page.post("/answer/<answer>")
    def answer(answer: str) -> Any:
        pair = flask.request.args.get("pair", "")
        return after(
            lambda: session.undo(pair) if answer == "undo" else session.answer(pair, answer)
        )

    @page.post("/finish")
    def finish() -> Any:
        return after(session.finish)

    return page
