"""What the driver knows of a method: what it declares, and the few functions that it must have."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from dslam.errors import InputError
from dslam.estimators.estimate import Estimate
from dslam.events.arrays import Floats, Ints
from dslam.events.scene import Scene, Uses, build_scene
from dslam.model.factor import AbstractFactor
from dslam.model.params import FACTORS, Params
from dslam.recording import Recording
from dslam.settings import Settings


class Method:
    """A way from a recording to tracks."""

    name: str = ""
    uses: tuple[str | type[AbstractFactor], ...] = ()
    """The factors that it takes beside the odometry, by name. `dslam.Factor` stands for fixes and all registered."""
    maps: bool = False
    """Whether it adds anchors to the map."""
    random: bool = True
    """Whether the seed matters."""
    checks_consistency: bool = False
    """Whether its tracks are good enough to be held against users' starts and clocks."""
    companion: str | None = None
    """A method whose own parameters a fit of this one learns too."""
    not_live: str = "needs the whole recording, so it cannot run live: use dslam.track"

    def takes(self, factor: str) -> bool:
        return Uses(self.uses).takes(factor)

    def check(self) -> None:
        """Refuse a declaration that cannot be meant."""
        kinds = self.uses if isinstance(self.uses, tuple | list) else [None]
        if not all(isinstance(kind, type) or kind in FACTORS for kind in kinds):
            raise InputError(f"the `uses` of {self.name} must be a tuple of {', '.join(FACTORS)}, not {self.uses!r}")

    def check_live(self, settings: Settings) -> None:
        """Refuse to run in a `Tracker`, if it cannot."""
        raise InputError(f"{self.name} {self.not_live}")

    def wants(self) -> Uses:
        """What its scenes hold."""
        return Uses(self.uses)

    def scene(self, recording: Recording, settings: Settings) -> Scene:
        """What it uses of a recording with steps."""
        return build_scene(recording, settings, self.wants())

    def estimate(self, scene: Any, params: Params, key: PRNGKeyArray, settings: Settings) -> Estimate:
        """Every row of the walks, and the map, in NumPy arrays."""
        raise NotImplementedError

    def prunes(self, settings: Settings) -> bool:
        """Whether false detections are to be taken out of its final map."""
        return self.maps

    def trained_through(self, site: object) -> str:
        """The filter whose gradient a fit follows."""
        raise InputError(f"{self.name} has no gradient, so it cannot be fitted: make it a dslam.Filter")


class Solved(NamedTuple):
    estimate: Estimate
    pull_back: Callable[[Floats, Floats], Callable[[Params], float]]
    """From a loss's gradients by the rows' positions and covariances, a function that has the loss's derivatives."""


class Smoother(Method):
    """It solves for the whole recording at once. The implicit function theorem gives the derivative of its minimum."""

    groups: tuple[str, ...] = ()
    """Of the parameters that no filter trains."""

    def reads_parameter(self, scene: Any, name: str) -> bool:
        """Whether the solution for this scene may depend on it."""
        raise NotImplementedError

    def solve(self, scene: Any, params: Params, seed: Ints) -> Solved:
        raise NotImplementedError


@dataclass(eq=False)
class Function(Method):
    """A user's own function, which needs no scene and gives a table."""

    function: Callable[[Recording, Params, int], Any]
    uses = (AbstractFactor,)
    not_live = "is a plain function, which cannot run live: make it a dslam.Filter"
