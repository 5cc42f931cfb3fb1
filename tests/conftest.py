import os
import tarfile
from pathlib import Path

import jax
import pytest

import dslam.live.buffer  # noqa: F401  (it keeps an empty recording, which must not hold a test's table)
from dslam.cli import collect_less_often
from dslam.estimators import REGISTERED
from dslam.model.params import FACTORS
from dslam.schema import BUILT_IN, TABLES

collect_less_often()
if jax.__version_info__ < (0, 11):  # the classic emitter compiles twice as fast, but later versions refuse the flag
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
SHARED = Path(os.environ.get("DSLAM_SHARED", Path(__file__).parents[2] / "shared"))


@pytest.fixture(autouse=True)
def _only_what_is_built_in():
    yield
    for table in set(FACTORS) & set(TABLES) - BUILT_IN:
        del FACTORS[table], TABLES[table]
    REGISTERED.clear()


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data sets are not beside this checkout")
    return SHARED


@pytest.fixture(scope="session")
def unpacked(shared, tmp_path_factory):
    """Unpack an archive of the reference data once, as in `unpacked("simulated/test")`, and give its folder."""
    folders = {}

    def unpack(name):
        if name not in folders:
            folders[name] = tmp_path_factory.mktemp(name.replace("/", "-"))
            with tarfile.open(shared / "data" / f"{name}.tar.xz") as archive:
                archive.extractall(folders[name], filter="data")
        return folders[name]

    return unpack
