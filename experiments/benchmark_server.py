"""Load a server on loopback for some minutes: how soon it answers, how old its positions are, and its memory.

    python experiments/benchmark_server.py phones     300 phones push three raw sensors at 50 Hz, as Sensor Logger
    python experiments/benchmark_server.py steps      2,000 users send their steps, ten to a request

The method is locate with a plan; other flags, such as --users, go to `dslam serve`. The walks are made up.
Each sender has a connection and sends once a second. They join over the first third of the time, which begins once
the idle server has compiled its first steps: whoever comes sooner waits for that.
A delay counts from when a request was due, so it includes any wait of the sender. It needs Linux.
"""

import argparse
import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

import dslam

CADENCE = 2  # steps a second
TOKENS = {"DSLAM_PUSH_TOKEN": "push", "DSLAM_READ_TOKEN": "read"}
SETTLING = 15  # seconds after a user joins, from which the age of their position counts


def phone_second() -> str:
    """A second of walking with the phone in the hand, with fields for the times."""
    rng, records = np.random.default_rng(0), []
    for i in range(50):
        phase = 2 * np.pi * CADENCE * i / 50
        felt = {"totalacceleration": (0, np.cos(phase), 9.81 + 2.5 * np.sin(phase)), "gyroscope": (0, 0, 0)}
        for name, values in (felt | {"magnetometer": (0, 22, -40)}).items():
            noisy = dict(zip("xyz", rng.normal(values, 0.01).tolist(), strict=True))
            records.append(f'{{"name":"{name}","time":@{i * 20_000_000:09},"values":{json.dumps(noisy)}}}')
    return ",".join(records)


def bodies(load: str) -> Callable[[range, int, int], tuple[str, str]]:
    """From a sender's users, a whole second and how many came before it, to a path and a body."""
    payload = phone_second()

    def of_phone(users: range, second: int, number: int) -> tuple[str, str]:
        about = f'"messageId":{number},"sessionId":"s","deviceId":"u{users[0]}"'
        return "/v1/sensor-logger", f'{{{about},"payload":[{payload.replace("@", str(second))}]}}'

    def of_steps(users: range, second: int, number: int) -> tuple[str, str]:
        heading = number // 10 % 4 * np.pi / 2
        times = [second + (i + 1) / CADENCE for i in range(CADENCE)]
        rows = [{"user": f"u{user}", "t": t, "length": 0.7, "heading": heading} for user in users for t in times]
        return "/v1/rows", json.dumps({"steps": rows})

    return of_phone if load == "phones" else of_steps


class Connection:
    """Just enough of HTTP, as a client library would take more of the cores than the server."""

    def __init__(self, streams: tuple[asyncio.StreamReader, asyncio.StreamWriter]) -> None:
        self.reader, self.writer = streams

    async def ask(self, path: str, body: str = "") -> tuple[int, bytes]:
        method, token = ("POST", "push") if body else ("GET", "read")
        head = f"{method} {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\nContent-Length: {len(body)}"
        self.writer.write(f"{head}\r\n\r\n{body}".encode())
        answer = await self.reader.readuntil(b"\r\n\r\n")
        length = int(answer.partition(b"content-length: ")[2].partition(b"\r")[0])
        return int(answer[9:12]), await self.reader.readexactly(length)


def usage(server: int) -> np.ndarray:
    """CPU seconds and resident MB of the server's process, and of its tracker's."""
    tracker = Path(f"/proc/{server}/task/{server}/children").read_text().split()[-1]
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in (server, tracker))
    ticks, page = os.sysconf("SC_CLK_TCK"), os.sysconf("SC_PAGE_SIZE")
    return np.array([[(int(s[11]) + int(s[12])) / ticks, int(s[21]) * page / 1e6] for s in stats])


async def run(load: str, count: int, group: int, seconds: int, port: int, server: int) -> None:
    watcher, body_of = Connection(await asyncio.open_connection("127.0.0.1", port)), bodies(load)
    started = time.time()
    while b"\ndslam_compiled_ahead 1" not in (await watcher.ask("/metrics"))[1]:
        await asyncio.sleep(0.5)
    print(f"The idle server had compiled its first steps after {time.time() - started:.0f} s")
    begin, delays, statuses = int(time.time()) + 1, list[tuple[float, float]](), Counter[int]()
    joins = begin + np.arange(count) // group * group * (seconds // 3) // count

    async def send(user: int) -> None:
        await asyncio.sleep(joins[user] + (phase := user // group * 0.618 % 1) - time.time())
        connection = Connection(await asyncio.open_connection("127.0.0.1", port))
        users = range(user, min(user + group, count))
        starts = [{"user": f"u{i}", "t": int(joins[i]), "x": 5.0 * (i % 50), "y": 5.0 * (i // 50)} for i in users]
        await connection.ask("/v1/rows", json.dumps({"starts": starts}))
        for number, second in enumerate(range(joins[user], begin + seconds)):
            await asyncio.sleep((due := second + 1 + phase) - time.time())
            statuses[(await connection.ask(*body_of(users, second, number)))[0]] += 1
            delays.append((due - begin, time.time() - due))

    senders = asyncio.gather(*map(send, range(0, count, group)))
    ages, used = list[tuple[float, float]](), [usage(server)]
    print("Until, s  Users  Delay: median, p99, max, ms  Age: p99, max, s  Cores: requests, tracker  Memory, MB")
    for first, last in zip(edges := np.linspace(0, seconds, min(seconds // 10, 10) + 1), edges[1:], strict=False):
        while (now := time.time()) < begin + last:
            latest = {row["user"]: row["t"] for row in json.loads((await watcher.ask("/v1/positions"))[1])["positions"]}
            settled = np.flatnonzero(joins < now - SETTLING)
            ages += [(now - begin, time.time() - latest.get(f"u{user}", joins[user])) for user in settled]
            await asyncio.sleep(1.37)  # out of step with the server's rounds
        used.append(usage(server))
        cores = (used[-1] - used[-2])[:, 0] / (last - first)
        print(
            f"{last:8.0f} {(joins < now).sum():6} {summary(delays, ages, first)} {cores[0]:16.2f} {cores[1]:8.2f}",
            end="",
        )
        print(f"{used[-1][0, 1]:7.0f} {used[-1][1, 1]:5.0f}", flush=True)
    await senders  # those that are behind still count
    print(f"{'All':>8} {count:6} {summary(delays, ages, 0)}\nAnswers: {dict(statuses)}")
    notes = json.loads((await watcher.ask("/v1/map"))[1])["notes"].values()
    print("Users with rows too late to track:", sum(any("too late" in note for note in own) for own in notes))


def summary(delays: list[tuple[float, float]], ages: list[tuple[float, float]], since: float) -> str:
    delay, age = ([value for t, value in pairs if t >= since] or [np.nan] for pairs in (delays, ages))
    median, high, longest = 1000 * np.percentile(delay, [50, 99, 100])
    return f"{median:15.1f} {high:5.0f} {longest:6.0f} {np.percentile(age, 99):10.1f} {max(age):6.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("load", choices=("phones", "steps"))
    parser.add_argument("--count", type=int, help="how many users; raise it to find where the server saturates")
    parser.add_argument("--group", type=int, default=10, help="users whose steps share a request, as through a gateway")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--quick", action="store_true", help="a tenth of the users, for half a minute")
    args, flags = parser.parse_known_args()
    count = args.count or {"phones": 300, "steps": 2000}[args.load] // (10 if args.quick else 1)
    group = args.group if args.load == "steps" else 1
    seconds = 30 if args.quick else max(round(60 * args.minutes), 10)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dslam", "serve", "-q", "--data", folder, "--port", "0"]
        command += ["--max-users", str(count), "--plan", f"{folder}/building", *flags]
        dslam.simulate_plan().save(f"{folder}/building")
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | TOKENS) as server:
            try:
                assert server.stdout
                port = int(server.stdout.readline().rpartition(":")[2].strip("/\n"))
                asyncio.run(asyncio.wait_for(run(args.load, count, group, seconds, port, server.pid), seconds + 400))
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
