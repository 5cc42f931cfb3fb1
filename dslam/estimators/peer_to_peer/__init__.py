"""`peer-to-peer`: tracking without a server, as a replay through a `dslam.Device` for each user.

See docs/guides/peer-to-peer.md. In a replay, a message reaches those who heard its sender in that tick, or were heard
by them, and the result's map is empty.
"""

from jaxtyping import PRNGKeyArray

from dslam.estimators.estimate import Estimate
from dslam.estimators.method import Method
from dslam.estimators.peer_to_peer.replay import replay
from dslam.events.scene import Scene
from dslam.model.params import Params
from dslam.settings import Settings


class PeerToPeer(Method):
    name = "peer-to-peer"
    uses = ("sightings", "bluetooth", "ranges")  # no WiFi, as a scan does not fit a message
    random = False
    not_live = "has no central tracker: give each user a dslam.Device"

    def estimate(self, scene: Scene, params: Params, key: PRNGKeyArray, settings: Settings) -> Estimate:
        """Each user's rows as their own device estimates them."""
        return replay(scene, params, settings)[0]

    def trained_through(self, site: object) -> str:
        return "joint"


METHOD = PeerToPeer()
