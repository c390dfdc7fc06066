"""A standalone Spark cluster of two workers, and a Spark Connect server, all on 127.0.0.1.

python scripts/cluster.py start|stop [FOLDER]
"""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from pyspark.find_spark_home import _find_spark_home

from riskspark.engine.jars import delta_jars
from riskspark.engine.spark_session import DELTA_SETTINGS

HOST, START_SECONDS = "127.0.0.1", 180
BIN = Path(_find_spark_home()) / "bin"


def environment() -> dict[str, str]:
    pythons = dict.fromkeys(("PYSPARK_PYTHON", "PYSPARK_DRIVER_PYTHON"), sys.executable)
    return (
        os.environ
        | pythons
        | {"SPARK_LOCAL_IP": HOST, "SPARK_HOME": str(BIN.parent), "SPARK_SCALA_VERSION": "2.13"}
    )


def _free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


def _launch(folder: Path, name: str, *command: object) -> None:
    with (folder / f"{name}.log").open("w") as log:
        words = list(map(str, command))
        process = subprocess.Popen(
            words,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=environment(),
            cwd=folder,
            start_new_session=True,
        )
    (folder / f"{name}.pid").write_text(str(process.pid))


def _wait(folder: Path, name: str, words: str) -> None:
    deadline, log = time.monotonic() + START_SECONDS, folder / f"{name}.log"
    while words not in log.read_text(errors="replace"):
        if time.monotonic() > deadline or "Exception in thread" in log.read_text(errors="replace"):
            stop(folder)
            raise RuntimeError(f"The {name} did not start: see {log}")
        time.sleep(0.2)


def _properties(path: Path, own: dict[str, object]) -> Path:
    shared = {
        "spark.jars": ",".join(delta_jars()),
        "spark.driver.bindAddress": HOST,
        "spark.driver.host": HOST,
        "spark.ui.enabled": "false",
        "spark.pyspark.python": sys.executable,
        "spark.sql.warehouse.dir": path.parent / "warehouse",
        "spark.sql.shuffle.partitions": 4,
        "spark.databricks.delta.snapshotPartitions": 1,
    }
    path.write_text("".join(f"{key} {value}\n" for key, value in (DELTA_SETTINGS | shared | own).items()))
    return path


def start_standalone(folder: Path) -> Path:
    """Returns the properties file for spark-submit."""
    port, listening = _free_port(), ("--host", HOST, "--webui-port", 0)
    url = f"spark://{HOST}:{port}"
    properties = _properties(
        folder / "standalone.conf", {"spark.master": url, "spark.master.rest.enabled": "false"}
    )
    daemon, own = BIN / "spark-class", (*listening, "--properties-file", properties)
    _launch(folder, "master", daemon, "org.apache.spark.deploy.master.Master", *own, "--port", port)
    _wait(folder, "master", "elected leader")
    for name in ("worker1", "worker2"):
        sizes = "--cores", 1, "--memory", "2g", "--work-dir", folder / name
        _launch(folder, name, daemon, "org.apache.spark.deploy.worker.Worker", *own, *sizes, url)
    for name in ("worker1", "worker2"):
        _wait(folder, name, "Successfully registered")
    return properties


def start_connect(folder: Path) -> str:
    """Returns the value for SPARK_REMOTE."""
    port = _free_port()
    own = {
        "spark.master": "local[2]",
        "spark.connect.grpc.binding.address": HOST,
        "spark.connect.grpc.binding.port": port,
    }
    options = "--properties-file", _properties(folder / "connect.conf", own)
    _launch(
        folder,
        "connect",
        BIN / "spark-submit",
        *options,
        "--class",
        "org.apache.spark.sql.connect.service.SparkConnectServer",
        "spark-internal",
    )
    _wait(folder, "connect", "Spark Connect server started")
    return f"sc://{HOST}:{port}"


def stop(folder: Path) -> None:
    for file in folder.glob("*.pid"):
        pid = file.read_text()
        command = subprocess.run(["ps", "-ww", "-o", "args=", "-p", pid], capture_output=True, text=True).stdout
        if str(folder) in command:  # after a restart the number may be another program's
            with suppress(ProcessLookupError):
                os.killpg(int(pid), signal.SIGKILL)
        file.unlink()


def main(action: str, name: str = ".cluster") -> None:
    if action not in ("start", "stop"):
        sys.exit(__doc__)
    stop(folder := Path(name).absolute())
    if action == "start":
        folder.mkdir(exist_ok=True)
        print(
            f"SPARK_LOCAL_IP={HOST} spark-submit --properties-file {start_standalone(folder)} jobs/run.py "
            "JOB.yaml"
        )
        print(f"SPARK_REMOTE={start_connect(folder)} riskspark run JOB.yaml")


if __name__ == "__main__":
    main(*sys.argv[1:] or [""])
