"""Made-up phone walks through a building with a magnetic field and transmitters of its own."""

import numpy as np
import polars as pl

from dslam import Recording

RING = [0, 40, 40 + 20j, 20j, 0]
_PLACE = np.random.default_rng(7)
_WAVES = _PLACE.normal(0, 0.55, (3, 40)) + 1j * _PLACE.normal(0, 0.55, (3, 40))
_PHASES = _PLACE.uniform(0, 2 * np.pi, (3, 40))
_SENDERS = _PLACE.uniform(-5, 45, 30) + 1j * _PLACE.uniform(-5, 25, 30)


def field_at(points):
    """East, north and up, in µT."""
    waves = np.cos((points[:, None, None] * _WAVES.conj()).real + _PHASES)
    return np.array([0, 25, -35]) + 0.9 * waves.sum(-1)


def walk(user, corners, t0, *, seed=0, scale=1.0, turned=0.0, floor=0, bias=0j):
    """The tables of one walk. `scale` and `turned` are its errors, and `bias` its magnetometer's."""
    random, corners = np.random.default_rng(seed), np.array(corners, complex)
    reached = np.append(0, np.cumsum(np.abs(np.diff(corners))))
    true = np.interp(np.arange(0, reached[-1], 0.7), reached, corners)
    t, move = t0 + 0.55 * np.arange(len(true)), np.diff(true)
    length = scale * np.abs(move) + random.normal(0, 0.03, len(move))
    heading = np.angle(move) + turned + random.normal(0, 0.03, len(move))
    east, north, up = (field_at(true[1:]) + random.normal(0, 0.3, (len(move), 3))).T
    level = (east + 1j * north) * np.exp(1j * turned) + bias * np.exp(1j * heading)
    rssi = np.round(
        -40 - 28 * np.log10(1 + np.abs(true[2::4, None] - _SENDERS)) + random.normal(0, 2, (len(t[2::4]), 30))
    )
    scan, sender = np.nonzero(rssi > -85)
    radio = pl.DataFrame({"user": user, "t": t[2::4][scan], "ap": sender.astype(str), "rssi": rssi[scan, sender]})
    steps = {"user": user, "t": t[1:], "length": length, "heading": heading}
    return {
        "starts": pl.DataFrame({"user": user, "t": t0, "x": true[0].real, "y": true[0].imag, "floor": floor}),
        "steps": pl.DataFrame(steps),
        "magnetic_field": pl.DataFrame(steps | {"east": level.real, "north": level.imag, "up": up, "revision": 0.0}),
        "wifi": radio.with_columns(age=0.4),
        "beacons": radio.rename({"ap": "beacon"}).with_columns(pl.col("t") + 0.1),
        "truth": pl.DataFrame({"user": user, "t": t, "x": true.real, "y": true.imag}),
    }


def recording(*walks):
    return Recording(**{name: pl.concat(each[name] for each in walks) for name in walks[0]}, from_phones=True)


def visitors(count, gap=100.0, corners=RING):
    """People who go round a ring from each of its corners in turn, every other one backwards."""
    random, walks = np.random.default_rng(count), []
    for i in range(count):
        route = np.roll(corners[:-1], i)[:: (-1) ** i]
        errors = {"scale": random.normal(1, 0.06), "turned": random.normal(0, 0.1)}
        walks.append(walk(f"u{i}", [*route, route[0]], 1.7e9 + gap * i, seed=i, **errors))
    return recording(*walks)


def true_distance(made, walks, matches):
    """How far apart the two ends of each match truly are."""

    def at(user, t):
        rows = made.truth.filter(user=walks.names[user])
        return np.interp(t, rows["t"], rows["x"].to_numpy() + 1j * rows["y"].to_numpy())

    ends = zip(matches.user, matches.t, matches.peer, matches.peer_t, strict=True)
    offsets = np.array([at(user, t) - at(peer, then) for user, t, peer, then in ends])
    return np.abs(offsets - (matches.peer_path - walks.at(matches.peer, matches.peer_t)))
