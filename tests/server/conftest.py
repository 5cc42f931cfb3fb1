import pytest

from tests.server.browsing import browsers, page  # noqa: F401  (fixtures)
from tests.server.serving import QUICK, Server


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server") / "data", *QUICK, "--max-body", 50_000, "--max-rows", 500) as server:
        yield server
