import pytest

import dslam
from dslam.compilation import use_disk_cache
from dslam.learning.examples import build_examples
from dslam.simulation.scenes import default_truth


@pytest.fixture(scope="session", autouse=True)
def _cache():
    use_disk_cache()


@pytest.fixture(scope="session")
def truth():
    alike = {
        f"motion.{name}": 1e-5 for name in ("shared_heading_bias", "shared_stride_bias", "turn_drift", "time_drift")
    }
    return default_truth().replace(
        alike | {"motion.stride_scale": 1.1, "motion.heading_offset": -0.2, "ranges.bias": 0.4}
    )


@pytest.fixture(scope="session")
def crowd(truth):
    """Many short walks, so that the spread of the users' biases can be told."""
    return dslam.simulate(3, truth, users=96, walk_length=75, area=1200, anchors=24, aps=0, range_period=4)


@pytest.fixture(scope="session")
def crowd_examples(crowd):
    return build_examples([crowd], dslam.Settings())


@pytest.fixture(scope="session")
def few(truth):
    return dslam.simulate(0, truth, users=8, walk_length=70, area=400, anchors=5, aps=0, join_window=5)


@pytest.fixture(scope="session")
def many(truth):
    """Steps alone."""
    return dslam.simulate(0, truth, users=32, walk_length=70, area=400, anchors=0, aps=0, bluetooth_period=0)
