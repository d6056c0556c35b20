"""A server of OpenAI's chat protocol on loopback, whose replies a test decides."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace


@contextmanager
def chat_server(reply):
    """``reply`` gets the two records, and returns the text of a reply, or a status to fail with."""
    seen = SimpleNamespace(requests=[], keys=set(), reply=reply)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            seen.requests.append(request)
            seen.keys.add(key := self.headers["Authorization"])
            said = seen.reply(*json.loads(request["messages"][-1]["content"]).values())
            has_failed = isinstance(said, int)
            body = {"choices": [{"message": {"role": "assistant", "content": said}}]}
            body = json.dumps({"error": {"message": f"refused {key}"}} if has_failed else body)
            self.send_response(said if has_failed else 200)
            self.send_header("Content-Type", "application/json")
            self.send_header("retry-after-ms", "1")
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        seen.url = f"http://127.0.0.1:{server.server_port}/v1"
        try:
            yield seen
        finally:
            server.shutdown()
