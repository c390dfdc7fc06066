"""Finding out, before any pass, that an output cannot be written. Every case fails for root too."""

import errno
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import write_deltalake
from deltalake.fs import DeltaStorageHandler
from support import cohort, score

from riskspark.core.errors import SetupError
from riskspark.engine import open_store
from riskspark.output.runs import check_writable

TABLES = ("scores", "rejected", "runs")
PEOPLE = cohort(x=[1, 2])


@pytest.fixture(params=["path", "uri"])
def check(request, engine):
    """Check a folder on each engine, named by its path and by its URI."""

    def check_folder(folder):
        location = folder.as_uri() if request.param == "uri" else folder
        check_writable(open_store(location, engine), TABLES)

    return check_folder


def contents(folder):
    return sorted(folder.rglob("*"))


def test_a_new_output_passes_and_nothing_is_left(check, tmp_path):
    check(tmp_path / "new" / "output")
    assert contents(tmp_path) == []


def test_an_output_in_use_passes_and_is_unchanged(check, tmp_path):
    score(PEOPLE, output=tmp_path, report=False)
    before = contents(tmp_path)
    check(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("obstacle", ["parent", "parent/output", "parent/output/scores"])
def test_a_file_in_the_way(check, tmp_path, obstacle):
    (tmp_path / obstacle).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / obstacle).write_text("the user's")
    before = contents(tmp_path)
    with pytest.raises(SetupError, match="Cannot write"):
        check(tmp_path / "parent" / "output")
    assert contents(tmp_path) == before
    assert (tmp_path / obstacle).read_text() == "the user's"


def test_a_link_to_a_volume_that_is_gone(engine, tmp_path):
    (tmp_path / "volume").symlink_to(tmp_path / "gone")
    with pytest.raises(SetupError, match="Cannot write"):
        check_writable(open_store((tmp_path / "volume" / "output").as_uri(), engine), TABLES)
    assert contents(tmp_path) == [tmp_path / "volume"]


def test_a_name_that_is_too_long(check, tmp_path):
    with pytest.raises(SetupError, match="Cannot write"):
        check(tmp_path / "new" / ("x" * 300))
    assert contents(tmp_path) == []


@pytest.mark.parametrize("reason", [errno.EROFS, errno.EACCES, errno.ENOSPC])
def test_a_disk_that_refuses_to_write(tmp_path, monkeypatch, reason):
    def refuse(path, content):
        raise OSError(reason, "the disk refuses")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    with pytest.raises(SetupError, match=r"the disk refuses.*choose another output"):
        check_writable(open_store(tmp_path / "output", "local"), TABLES)
    assert contents(tmp_path) == []


def test_a_file_where_the_page_should_go(tmp_path):
    (tmp_path / "reports").touch()
    with pytest.raises(SetupError, match="reports is a file"):
        check_writable(open_store(tmp_path, "local"), TABLES, [tmp_path / "reports"])


def test_a_table_that_is_not_ours(check, tmp_path):
    write_deltalake(tmp_path / "scores", pa.table({"exam": [1]}))
    with pytest.raises(SetupError, match="not ours"):
        check(tmp_path)


def test_a_uri_of_no_known_kind(engine):
    with pytest.raises(SetupError, match=r"Cannot write nosuchscheme:/output.*scheme"):
        check_writable(open_store("nosuchscheme:/output", engine), TABLES)


def test_the_trial_file_in_an_object_store_is_removed(tmp_path, monkeypatch):
    files_seen = []

    class InFolder(DeltaStorageHandler):
        def __init__(self, uri):
            super().__init__(tmp_path.as_uri())

        def delete_file(self, name):
            files_seen.extend(contents(tmp_path))
            super().delete_file(name)

    monkeypatch.setattr("riskspark.engine.local_store.DeltaStorageHandler", InFolder)
    open_store("memory:///output", "local").check_writable(TABLES)
    assert len(files_seen) == 1
    assert contents(tmp_path) == []


@pytest.mark.spark
def test_a_catalog_schema_passes_and_is_unchanged(spark, tmp_path):
    spark.sql(f"CREATE DATABASE writable LOCATION '{tmp_path}'")
    columns = "run_id STRING, person_id STRING, model STRING, horizon STRING"
    spark.sql(f"CREATE TABLE writable.scores ({columns}) USING delta")
    before = contents(tmp_path)
    check_writable(open_store("spark_catalog.writable", None), TABLES)
    assert [table.name for table in spark.catalog.listTables("writable")] == ["scores"]
    assert contents(tmp_path) == before

    spark.sql("ALTER TABLE writable.scores SET TBLPROPERTIES (delta.appendOnly = true)")
    with pytest.raises(SetupError, match=r"Cannot write .*scores"):
        check_writable(open_store("spark_catalog.writable", None), TABLES)


@pytest.mark.spark
def test_a_catalog_schema_in_which_no_table_can_be_made(spark, tmp_path):
    storage = tmp_path / "storage"
    spark.sql(f"CREATE DATABASE blocked LOCATION '{storage}'")
    storage.rmdir()
    storage.touch()
    with pytest.raises(SetupError, match=r"Cannot write spark_catalog\.blocked"):
        check_writable(open_store("spark_catalog.blocked", None), TABLES)
    assert spark.catalog.listTables("blocked") == []
