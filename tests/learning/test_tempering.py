import pytest

from dslam import Params
from dslam.learning.tempering import tempered


def test_few_walks_may_add_doubt_and_correct_a_large_error_but_no_more():
    start = Params().replace({"motion.shared_heading_bias": 0.05, "motion.shared_stride_bias": 0.05})
    fitted = {"heading_bias": 0.01, "stride_bias": 0.2, "heading_offset": 0.06, "stride_scale": 1.25}
    motion = tempered(start, start.replace({f"motion.{name}": value for name, value in fitted.items()})).motion
    found = [float(getattr(motion, name)) for name in fitted]
    assert found == pytest.approx([0.08, 0.2, 0.0, 1.25])
