import os

import pytest

from speso import EngineError
from speso.engines import jump


@pytest.fixture(scope="session")
def julia():
    """The JuMP engine. Without it a test is skipped."""
    if reason := jump.obstacle():
        pytest.skip(f"needs the JuMP engine: {reason}")
    jump.start()


def pytest_configure():
    """`make test-julia` fails without Julia, and starts it before any test loads matplotlib."""
    if os.environ.get("SPESO_REQUIRE_JULIA"):
        try:
            jump.start()
        except EngineError as error:
            pytest.exit(str(error), returncode=1)


@pytest.fixture(params=["python", "jump"])
def engine(request):
    if request.param == "jump":
        request.getfixturevalue("julia")
    return request.param
