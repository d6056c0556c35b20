"""The page of ``bcc-spark review``, for this machine alone."""

import hmac
import logging
import secrets
import socket
from collections.abc import Callable
from importlib.resources import files
from threading import Lock
from typing import Any

import flask
from werkzeug.serving import BaseWSGIServer, make_server

from bcc_spark.core.errors import InputError
from bcc_spark.review.session import Outdated, Session

_LOOPBACK = "127.0.0.1"
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"


def _refusal(token: str) -> tuple[str, int] | None:
    """Refuse a request from elsewhere, or without the token.

    Any port is right, since a tunnel may change it. Another host name means DNS rebinding.
    """
    request = flask.request
    if request.headers.get("Host", "").partition(":")[0] not in (_LOOPBACK, "localhost"):
        return "This page answers only as 127.0.0.1 or localhost.", 403
    if request.headers.get("Origin") not in (None, f"http://{request.headers['Host']}"):
        return "This page takes no requests from other sites.", 403
    if not hmac.compare_digest(request.args.get("token", "").encode(), token.encode()):
        return "Open the address that bcc-spark review printed, with its token.", 403
    return None


def application(session: Session, token: str) -> flask.Flask:
    """Make the page's routes."""
    app = flask.Flask(__name__, static_folder=None)
    one_at_a_time = Lock()
    app.config["MAX_CONTENT_LENGTH"] = 1024
    app.before_request(lambda: _refusal(token))

    @app.after_request
    def protect(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        if flask.request.path == "/report":  # It has its style within, and needs nothing else.
            response.headers["Content-Security-Policy"] = _REPORT_POLICY
        return response

    @app.get("/", defaults={"name": "page.html"})
    @app.get("/<any('page.js', 'view.js', 'input.js', 'page.css'):name>")
    def asset(name: str) -> flask.Response:
        text = (files("bcc_spark.review") / name).read_text("utf-8")
        return flask.Response(text.replace("{{token}}", token), mimetype=_TYPES[name.split(".")[1]])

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

    @app.get("/state")
    def state() -> Any:
        return after(lambda: None)

    @app.post("/answer/<answer>")
    def answer(answer: str) -> Any:
        pair = flask.request.args.get("pair", "")
        return after(
            lambda: session.undo(pair) if answer == "undo" else session.answer(pair, answer)
        )

    @app.post("/finish")
    def finish() -> Any:
        return after(session.finish)

    @app.get("/report")
    def report() -> Any:
        try:
            with one_at_a_time:
                return session.report()
        except InputError as error:
            return flask.Response(str(error), 404, mimetype="text/plain")

    return app


def listen(session: Session, port: int) -> tuple[BaseWSGIServer, str]:
    """Return a server and the address to open. Port 0 is any free one."""
    token = secrets.token_urlsafe(24)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # Its lines would show the token.
    try:
        bound = socket.create_server((_LOOPBACK, port))
    except (OSError, OverflowError) as error:
        raise InputError(
            f"cannot listen on port {port}: {error}; choose another with --port"
        ) from None
    with bound:
        port = bound.getsockname()[1]
        app = application(session, token)
        server = make_server(_LOOPBACK, port, app, threaded=True, fd=bound.fileno())
    return server, f"http://{_LOOPBACK}:{port}/?token={token}"


def serve(session: Session, port: int, announce: Callable[[str], None]) -> None:
    """Serve the page until it is interrupted."""
    session.state()  # Any fault of the input or the answers shows now.
    server, address = listen(session, port)
    announce(address)
    server.serve_forever()  # It returns on Ctrl-C.
    session.save_header()
