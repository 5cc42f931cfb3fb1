import pytest

from dslam.evaluation import programs
from tests.evaluation.cases import quick_options


@pytest.fixture(autouse=True)
def quick_compilation(monkeypatch):
    monkeypatch.setattr(programs, "compiler_options", quick_options)
