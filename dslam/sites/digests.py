"""Which walks a site was made of, so that none counts twice, or is judged in a map of itself."""

import hashlib
import logging
from collections import defaultdict

import polars as pl

from dslam.errors import listing
from dslam.recording import Recording
from dslam.sites.standing import without_users

log = logging.getLogger(__name__)


def digests(recording: Recording) -> dict[str, str]:
    """For each user, a hash of their steps and scans, from which nothing can be read back."""
    rows: dict[str, bytes] = defaultdict(bytes)
    turn = pl.col("heading").diff().over("user", order_by="t").fill_null(0).cos()  # north may be revised
    steps = recording.steps.select("user", "t", value=pl.col("length") + 10 * turn)
    for table in steps, *(scans.select("user", "t", value="rssi") for scans in (recording.wifi, recording.beacons)):
        numbers = table.with_columns(pl.col("t", "value").round(3)).sort("t", "value")
        for user, own in numbers.partition_by("user", as_dict=True, include_key=False).items():
            rows[str(user[0])] += own.to_numpy().tobytes()
    return {user: hashlib.sha256(user.encode() + own).hexdigest()[:16] for user, own in rows.items()}


def without_mapped(recording: Recording) -> Recording:
    """Without the users whose walks or scans its site holds already."""
    if not (known := recording.site and recording.site.walks):
        return recording
    if again := sorted(user for user, digest in digests(recording).items() if digest in known):
        log.warning("The site holds %d of these walks already, so they are left out: %s", len(again), listing(again))
    return without_users(recording, again)
