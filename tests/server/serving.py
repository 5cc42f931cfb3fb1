"""A real server on loopback, in a process of its own."""

import asyncio
import http.client
import json
import math
import os
import random
import re
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import quote

import polars as pl

import dslam
from dslam.server.bodies import read_push, read_rows
from dslam.server.erasure import Eraser
from dslam.server.follower import Follower
from dslam.server.inbox import Inbox
from dslam.server.limits import Limits
from dslam.server.replay import Client
from tests.sensing import synthetic

PUSH, READ = "push-secret", "read-secret"
QUICK = "--method", "dead-reckoning", "--clock", "data", "--params", "phones"
ROOT = Path(__file__).parents[2]


def eventually(probe, seconds=240):
    """The first true value of `probe`. The wait is long, as the machine may be busy."""
    end = time.monotonic() + seconds
    while not (value := probe()):
        assert time.monotonic() < end, "it never came true"
        time.sleep(0.1)
    return value


class Server:
    def __init__(self, folder, *flags, port=0, **popen):
        self.folder, self.flags, self.port, self.popen = Path(folder), flags, port, popen
        self.log = self.folder.with_suffix(".log")
        self.start()

    def start(self):
        command = [sys.executable, "-m", "dslam", "serve", "--data", self.folder, "--port", self.port, *self.flags]
        env = os.environ | {"DSLAM_PUSH_TOKEN": PUSH, "DSLAM_READ_TOKEN": READ, "PYTHONPATH": str(ROOT)}
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stdout=subprocess.PIPE, stderr=log, text=True, **{"env": env} | self.popen
            )
        self.printed = self.process.stdout.readline()
        found = re.search(r"https?://127.0.0.1:(\d+)", self.printed)
        assert found, self.log.read_text()
        self.url, self.port = found[0], int(found[1])

    def kill(self):
        self.process.kill()
        self.printed += self.process.stdout.read()
        self.process.stdout.close()
        self.process.wait()

    def restart(self):
        self.kill()
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def ask(self, method, path, body=None, token=READ, **headers):
        """The status, the content and the headers."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        body = json.dumps(body) if isinstance(body, dict | list) else body
        connection.request(method, path, body, ({"Authorization": f"Bearer {token}"} if token else {}) | headers)
        answer = connection.getresponse()
        content = answer.read().decode()
        connection.close()
        return (
            answer.status,
            json.loads(content) if "json" in answer.headers["content-type"] else content,
            answer.headers,
        )

    def get(self, path):
        status, content, _ = self.ask("GET", path)
        assert status == 200, content
        return content

    def push(self, body, path="/v1/rows"):
        status, content, _ = self.ask("POST", path, body, PUSH)
        assert status == 200, content
        return content

    def client(self):
        return Client(self.url, PUSH)

    def positions(self):
        return {row["user"]: row for row in self.get("/v1/positions")["positions"]}

    def track(self, user):
        return pl.DataFrame(self.get(f"/v1/users/{quote(user, safe='')}/track")["track"])

    def metric(self, name):
        return float(re.search(rf"(?m)^dslam_{name} (.*)", self.get("/metrics"))[1])


def holding(folder, text):
    """The names of the files that have this text in them."""
    return [path.name for path in Path(folder).rglob("*") if path.is_file() and text.encode() in path.read_bytes()]


def walk(user, first, count, x=0.0):
    """The tables of a walk east, with a step each second. Only one that begins at 0 has a start."""
    steps = [{"user": user, "t": t + 0.5, "length": 0.7, "heading": 0} for t in range(first, first + count)]
    return {"steps": steps} | ({} if first else {"starts": [{"user": user, "t": 0, "x": x, "y": 0}]})


class Bench:
    """A server's inbox and follower in this process, at times that the test chooses."""

    def __init__(self, folder, own_clock=False, method="dead-reckoning", options=None, **limits):
        self.folder = folder
        self.setup = own_clock, {"method": method, "late": 2.0, "params": "phones"} | (options or {})
        self.inbox = Inbox(folder, Limits(**limits), own_clock)
        self.eraser = Eraser(folder, self.inbox)
        self.follower = Follower(folder, *self.setup)

    def send(self, body, now, token=""):
        content = json.dumps(body).encode()
        push = "payload" in body
        delivery = read_push(content, 10**6, None, "", self.inbox.platform) if push else read_rows(content, 10**6)
        delivery.token = token
        return asyncio.run(self.inbox.take(delivery, now))

    def feed(self, body, now):
        self.send(body, now)
        self.follower.step(now)

    def track(self, user):
        return pl.DataFrame(self.follower.tracks.of_user(self.inbox.names.key(user), self.phone(user).start, -math.inf))

    def phone(self, user):
        return self.inbox.phone(self.inbox.names.key(user))

    def notes(self):
        return {self.inbox.names.id(key): text for key, (_, text) in self.follower.notes.items()}

    def position(self, user):
        return self.follower.positions.filter(user=self.inbox.names.key(user)).row(0, named=True)


def phones(*users, seconds=20):
    """Raw sensors of people who walk a bend, each from a start."""
    one = synthetic.walk(seconds, heading=lambda t: 0.05 * t)
    tables = {name: pl.concat(t.with_columns(user=pl.lit(u)) for u in users) for name, t in one.tables().items()}
    starts = [{"user": user, "t": synthetic.T0 + 1, "x": 3.0 * i, "y": 0.0} for i, user in enumerate(users)]
    return dslam.Recording(**tables, starts=pl.DataFrame(starts))


def jumbled(sent, seed):
    """Each message up to a second and a half out of its place, and one in five again some seconds later."""
    rng = random.Random(seed)
    again = [(message.t + rng.uniform(0, 10), message) for message in sent if rng.random() < 0.2]
    return [m for _, m in sorted([(m.t + rng.uniform(0, 1.5), m) for m in sent] + again, key=lambda pair: pair[0])]


def largest_gap(track, wanted):
    """Metres between two tracks with the same times; infinite if those differ."""
    if track.height != wanted.height or (track["t"] - wanted["t"]).abs().max() > 1e-3:
        return math.inf
    return ((track["x"] - wanted["x"]) ** 2 + (track["y"] - wanted["y"]) ** 2).sqrt().max()
