"""The fixtures that every test may use, and the order in which the tests run."""

import gc
import os
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from riskspark.core.limits import changed_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# The simulations hold a million small rows, which Python's default would search for cycles over and over.
gc.set_threshold(100_000)

JAVA_OPTIONS = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"
"""The tests' jobs are tiny, so the JVM's optimising compiler would cost more than it saves. Without it the
cache of compiled code defaults to 48 MB, which Spark overflows."""

LONGEST_GROUPS = ["spark", "test_coverage"]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="Run the slow tests in place of the others.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """One process runs all that use Spark, and the rest stay with their file's fixtures.

    The longest groups start first, so that the two processes end together.
    """
    wants_slow = config.getoption("slow")
    items[:] = [item for item in items if is_slow(item) == wants_slow]
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group_of(item)))
    items.sort(key=lambda item: group_of(item) not in LONGEST_GROUPS)


def is_slow(item):
    return item.get_closest_marker("slow") is not None


def group_of(item):
    return "spark" if item.get_closest_marker("spark") else item.path.stem


@pytest.fixture(scope="session", autouse=True)
def java_options():
    """Give `JAVA_OPTIONS` to every JVM that a test starts, in a subprocess too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAVA_TOOL_OPTIONS", JAVA_OPTIONS)
        yield


@pytest.fixture(scope="session")
def shared():
    """The reference data and acceptance cases, which live beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        reason = "../shared is not beside this checkout"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def set_limits():
    """Call it to change some of the `Limits` for the rest of the test, as in `set_limits(batch_rows=7)`."""
    with ExitStack() as stack:

        def change(**changes):
            stack.enter_context(changed_limits(**changes))

        yield change


@pytest.fixture(scope="session")
def spark():
    """The product's own embedded session, shared by every test."""
    from riskspark.engine.spark_session import get_session

    session = get_session()
    yield session
    session.stop()


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    """The name of each engine in turn."""
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param
