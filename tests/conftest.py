import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process runs all that use Spark, and the rest stay with their file's fixtures."""
    for item in items:
        item.add_marker(
            pytest.mark.xdist_group("spark" if item.get_closest_marker("spark") else item.path.stem)
        )


@pytest.fixture(scope="session")
def shared():
    """The reference data and acceptance cases, which live beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("../shared is not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def spark():
    """The product's own embedded session, shared by every test."""
    from riskspark.engine.spark_session import get_session

    # The tests' jobs are tiny, so the JVM's optimising compiler would cost more than it saves.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")
        session = get_session()
    yield session
    session.stop()


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param
