"""The server of ``bcc-spark review``, for this machine alone. Each page brings its own routes."""

import hmac
import logging
import secrets
import socket
from collections.abc import Callable, Sequence
from importlib.resources import files

import flask
from werkzeug.serving import BaseWSGIServer, make_server

from bcc_spark.core.errors import InputError

_LOOPBACK = "127.0.0.1"
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "frame-ancestors 'none'; base-uri 'none'; form-action 'self'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_MOST_REQUEST_BYTES = 1 << 16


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


def asset(package: str, name: str) -> flask.Response:
    """Send one of a package's files. Where it names another, it gives the token."""
    text = (files(package) / name).read_text("utf-8")
    text = text.replace("{{token}}", flask.request.args["token"])
    return flask.Response(text, mimetype=_TYPES[name.split(".")[1]])


def application(pages: Sequence[flask.Blueprint], token: str) -> flask.Flask:
    """Put the routes of some pages behind the token."""
    app = flask.Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = _MOST_REQUEST_BYTES
    app.before_request(lambda: _refusal(token))
    app.url_defaults(lambda _, values: values.update(token=token))
    app.add_url_rule("/base.css", "base_style", lambda: asset("bcc_spark.review", "base.css"))

    @app.after_request
    def protect(response: flask.Response) -> flask.Response:
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    for page in pages:
        app.register_blueprint(page)
    return app


def listen(pages: Sequence[flask.Blueprint], port: int) -> tuple[BaseWSGIServer, str]:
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
        app = application(pages, token)
        server = make_server(_LOOPBACK, port, app, threaded=True, fd=bound.fileno())
    return server, f"http://{_LOOPBACK}:{port}/?token={token}"


def serve(pages: Sequence[flask.Blueprint], port: int, announce: Callable[[str], None]) -> None:
    """Serve the pages until Ctrl-C."""
    server, address = listen(pages, port)
    announce(address)
    server.serve_forever()
