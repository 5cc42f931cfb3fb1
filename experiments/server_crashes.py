"""Push phone logs as Sensor Logger would, jumbled, with kills and erasures, and compare with the files' tracks.

    python experiments/server_crashes.py LOG... [--kills 10] [--method joint]

It runs on loopback, and ends by itself.
The exit status is 1 if a row is lost, an erased id stays, or a track is 0.1 m off.
"""

import argparse
import random
import sys
import tempfile
import threading
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import dslam
from dslam.live.public import independent
from dslam.server.replay import Post, messages
from tests.server.serving import Server, eventually, holding, jumbled, largest_gap, walk


def passer_by(user: str, t: float) -> dict:
    return {name: [row | {"t": row["t"] + t} for row in rows] for name, rows in walk(user, 0, 3, 5000.0).items()}


def erase(server: Server, user: str) -> None:
    """Again until it is answered. 404 says that the server which was killed had got that far."""

    def answered() -> bool:
        with suppress(OSError, HTTPException):
            return server.ask("DELETE", f"/v1/users/{user}")[0] in (200, 404)
        return False

    eventually(answered)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("logs", nargs="+", type=Path)
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--method", default="joint")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    recording, rng = dslam.load(*args.logs).without_labels(), random.Random(args.seed)
    wanted = dslam.track(recording, independent(dslam.Params.load("phones")), args.method).tracks
    sent = jumbled(list(messages(recording, as_phones=True)), args.seed)
    doomed = rng.sample(range(1, len(sent)), args.kills)
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder, "data"), "--method", args.method, "--clock", "data") as server,
    ):
        client = server.client()
        for i, message in enumerate(sent):
            if i in doomed:  # while requests are under way
                if doomed.index(i) % 2:  # half of them meet a tracker at work, and the others one that starts
                    eventually(lambda: not server.get("/v1/map")["starting"], 900)
                client.send(Post(0, "/v1/rows", passer_by(guest := f"erased-{i}", message.t)))
                (eraser := threading.Thread(target=erase, args=(server, guest))).start()
                (killer := threading.Timer(rng.uniform(0, 0.02), server.restart)).start()
                for ahead in sent[i : i + 20]:
                    client.send(ahead)
                killer.join()
                eraser.join()
            client.send(message)
        eventually(lambda: not server.get("/v1/map")["starting"] and server.metric("backlog_rows") == 0, 900)
        gaps = {user: largest_gap(server.track(user), track) for (user,), track in wanted.group_by("user")}
        stored, lost = dslam.load(server.folder), holding(server.folder, "erased-")
    for name, table in recording.tables().items():
        found = getattr(stored, name)
        if found.height != table.height or not np.allclose(found["t"].sort(), table["t"].sort(), rtol=0, atol=1e-6):
            lost.append(f"{name}: {found.height} of {table.height}")
    rows = sum(table.height for table in recording.tables().values())
    print(
        f"{len(sent):,} requests, {rows:,} rows, {args.kills} kills. Tables that differ, and files with an erased id:"
        f" {lost or 'none'}"
    )
    for user, gap in sorted(gaps.items()):
        print(f"{user}: at most {gap:.4f} m from the file's track")
    return int(bool(lost) or max(gaps.values()) >= 0.1)


if __name__ == "__main__":
    sys.exit(main())
