"""Getting Delta's jars, with stand-ins for the two resolvers."""

import subprocess

import pytest

from riskspark import RiskSparkError
from riskspark.engine import jars


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("RISKSPARK_DELTA_JARS", raising=False)


def unreachable(folder):
    raise subprocess.CalledProcessError(1, "resolver", output="unresolved dependency: io.delta")


def fetching(folder):
    (folder / "jars").mkdir()
    for name in ("delta-spark_4.2_2.13-4.4.1.jar", "slf4j-api-2.0.13.jar", "org.slf4j_slf4j-api-2.0.13.jar"):
        (folder / "jars" / name).touch()


def test_mvn_is_tried_when_sparks_resolver_fails_and_the_jars_are_kept(monkeypatch):
    monkeypatch.setattr(jars, "fetch_with_spark", unreachable)
    monkeypatch.setattr(jars, "fetch_with_mvn", fetching)
    (jar,) = jars.delta_jars()
    assert jar.endswith("delta-spark_4.2_2.13-4.4.1.jar")
    monkeypatch.setattr(jars, "fetch_with_mvn", unreachable)
    assert jars.delta_jars() == [jar]


def test_without_a_network_the_error_names_the_setting(monkeypatch):
    monkeypatch.setattr(jars, "fetch_with_spark", unreachable)
    monkeypatch.setattr(jars, "fetch_with_mvn", unreachable)
    with pytest.raises(RiskSparkError, match=r"(?s)delta_jars.*unresolved dependency"):
        jars.delta_jars()


def test_jars_that_are_named_are_not_fetched(monkeypatch, tmp_path):
    monkeypatch.setattr(jars, "fetch_with_spark", unreachable)
    monkeypatch.setattr(jars, "fetch_with_mvn", unreachable)
    fetching(tmp_path)
    assert len(jars.delta_jars([str(tmp_path / "jars")])) == 3


def test_a_name_where_there_is_no_jar_is_an_error(tmp_path):
    with pytest.raises(RiskSparkError, match="no jar"):
        jars.delta_jars([str(tmp_path / "absent")])
