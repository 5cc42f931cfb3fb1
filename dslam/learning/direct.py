"""The direct fits: each factor on its own, with the users put where the labels say they were."""

from collections.abc import Callable, Collection

from dslam.learning.anchors import fit_anchors
from dslam.learning.examples import Example
from dslam.learning.factors import fit_factors
from dslam.learning.motion import fit_gyroscope, fit_motion
from dslam.learning.problem import Found
from dslam.learning.radio import fit_radio
from dslam.learning.radio_map import fit_radio_maps
from dslam.model.params import Params
from dslam.progress import progress
from dslam.settings import Settings


def fit_directly(start: Params, examples: list[Example], settings: Settings, frozen: Collection[str] = ()) -> Found:
    """Nothing of what is frozen, or of what the training labels say nothing."""
    examples = [example for example in examples if not example.held.all()]
    # Motion comes first: the others need it to place users between their labels.
    components: list[Callable[[Params], Found]] = [
        lambda params: fit_motion(params, [example.training for example in examples], frozen),
        lambda params: fit_gyroscope(params, examples, frozen),
        lambda params: fit_anchors(params, examples, frozen),
        lambda params: fit_radio(params, examples, settings, frozen),
        lambda params: fit_radio_maps(params, examples, frozen),
        lambda params: fit_factors(params, examples, frozen),
    ]
    found = Found({}, {})
    for component in progress(components, "Direct fits"):
        found |= component(start.replace(found.values))
        found = Found._make({name: each for name, each in table.items() if name not in frozen} for table in found)
    return found
