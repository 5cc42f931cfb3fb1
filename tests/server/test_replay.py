"""What the replaying client tries again, against a stand-in on loopback."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import urllib3

from dslam import InputError
from dslam.server.replay import Client, Post

POST = Post(0, "/v1/rows", {"steps": []})


@pytest.fixture
def answering(monkeypatch):
    """A client whose server gives these answers in turn, and then goes away. None hangs up."""
    monkeypatch.setattr(urllib3.Retry, "sleep", lambda *_: None)

    def start(*answers):
        waiting = list(answers)

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                self.rfile.read(int(self.headers["Content-Length"]))
                if answer := waiting.pop(0):
                    self.send_response(answer[0])
                    self.end_headers()
                    self.wfile.write(answer[1])

        def serve():
            with server:
                for _ in answers:
                    server.handle_request()

        server = HTTPServer(("127.0.0.1", 0), Handler)
        server.timeout = 30
        threading.Thread(target=serve, daemon=True).start()
        return Client(f"http://127.0.0.1:{server.server_port}", "token")

    return start


def test_a_busy_or_restarting_server_is_asked_again(answering):
    assert answering(*[(429, b""), (503, b"")] * 40, None, (502, b""), (200, b'{"rows": 3}')).send(POST) == 3


@pytest.mark.parametrize(
    ("answer", "cause"),
    [((400, b"no such table"), "400: no such table"), ((200, b"<html>"), "does not answer as"), (None, "be reached")],
)
def test_other_answers_end_the_replay(answering, answer, cause):
    with pytest.raises(InputError, match=cause):
        answering(answer).send(POST)


@pytest.mark.parametrize("url", ["127.0.0.1:8000", "ftp://127.0.0.1", "http://", "http://127.0.0.1:port"])
def test_a_bad_address_is_refused(url):
    with pytest.raises(InputError, match="must be like"):
        Client(url, "token")
