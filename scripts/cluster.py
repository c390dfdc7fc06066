"""A standalone Spark cluster of two workers, and a Spark Connect server, all on 127.0.0.1.

python scripts/cluster.py start|stop [FOLDER]

The folder holds each process's log and id, and the cluster's properties. It is `.cluster` by default.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from riskspark.engine.jars import delta_jars, spark_home
from riskspark.engine.spark_session import DELTA_SETTINGS

HOST = "127.0.0.1"
WORKERS = ("worker1", "worker2")
START_SECONDS = 180
"""How long each process may take to start."""

SPARK_CLASS = spark_home() / "bin" / "spark-class"
SPARK_SUBMIT = spark_home() / "bin" / "spark-submit"


def environment() -> dict[str, str]:
    """Return the environment in which Spark uses this Python, and listens on loopback only."""
    return os.environ | {
        "PYSPARK_PYTHON": sys.executable,
        "PYSPARK_DRIVER_PYTHON": sys.executable,
        "SPARK_LOCAL_IP": HOST,
        "SPARK_HOME": str(spark_home()),
        "SPARK_SCALA_VERSION": "2.13",
    }


def start_standalone(folder: Path) -> Path:
    """Start a master and its workers, and return the properties file for spark-submit."""
    port = _free_port()
    master_url = f"spark://{HOST}:{port}"
    properties = folder / "standalone.conf"
    _write_properties(properties, {"spark.master": master_url, "spark.master.rest.enabled": "false"})
    options = ["--host", HOST, "--webui-port", 0, "--properties-file", properties]

    _launch(folder, "master", SPARK_CLASS, "org.apache.spark.deploy.master.Master", *options, "--port", port)
    _wait_for_log(folder, "master", "elected leader")
    for name in WORKERS:
        sizes = ["--cores", 1, "--memory", "2g", "--work-dir", folder / name]
        _launch(
            folder, name, SPARK_CLASS, "org.apache.spark.deploy.worker.Worker", *options, *sizes, master_url
        )
    for name in WORKERS:
        _wait_for_log(folder, name, "Successfully registered")
    return properties


def start_connect(folder: Path) -> str:
    """Start a Spark Connect server, and return the value for SPARK_REMOTE."""
    port = _free_port()
    properties = folder / "connect.conf"
    settings = {
        "spark.master": "local[2]",
        "spark.connect.grpc.binding.address": HOST,
        "spark.connect.grpc.binding.port": str(port),
    }
    _write_properties(properties, settings)
    server = ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    _launch(folder, "connect", SPARK_SUBMIT, "--properties-file", properties, *server)
    _wait_for_log(folder, "connect", "Spark Connect server started")
    return f"sc://{HOST}:{port}"


def stop(folder: Path) -> None:
    """Kill each process that was started in this folder, with its children."""
    for pid_file in folder.glob("*.pid"):
        pid = pid_file.read_text()
        command = subprocess.run(["ps", "-ww", "-o", "args=", "-p", pid], capture_output=True, text=True).stdout
        if str(folder) in command:  # After a restart the number may be another program's.
            with suppress(ProcessLookupError):
                os.killpg(int(pid), signal.SIGKILL)
        pid_file.unlink()


def _free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


def _write_properties(path: Path, settings: dict[str, str]) -> None:
    """Write these settings, and those that the cluster and the Connect server share."""
    shared = {
        "spark.jars": ",".join(delta_jars()),
        "spark.driver.bindAddress": HOST,
        "spark.driver.host": HOST,
        "spark.ui.enabled": "false",
        "spark.pyspark.python": sys.executable,
        "spark.sql.warehouse.dir": str(path.parent / "warehouse"),
        "spark.sql.shuffle.partitions": "4",
        "spark.databricks.delta.snapshotPartitions": "1",
    }
    properties = DELTA_SETTINGS | shared | settings
    path.write_text("".join(f"{key} {value}\n" for key, value in properties.items()))


def _launch(folder: Path, name: str, *command: object) -> None:
    """Start a process in a group of its own, with NAME.log and NAME.pid in the folder."""
    with (folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=environment(),
            cwd=folder,
            start_new_session=True,
        )
    (folder / f"{name}.pid").write_text(str(process.pid))


def _wait_for_log(folder: Path, name: str, words: str) -> None:
    """Wait until a process has logged these words. If it fails or takes too long, stop them all."""
    deadline = time.monotonic() + START_SECONDS
    log = folder / f"{name}.log"
    while True:
        logged = log.read_text(errors="replace")
        if words in logged:
            return
        if "Exception in thread" in logged or time.monotonic() > deadline:
            stop(folder)
            raise RuntimeError(f"The {name} did not start: see {log}")
        time.sleep(0.2)


def main(action: str = "", folder_name: str = ".cluster") -> None:
    """Stop what is running in the folder. For `start`, then start it again and print how to use it."""
    if action not in ("start", "stop"):
        sys.exit(__doc__)
    folder = Path(folder_name).absolute()
    stop(folder)
    if action == "start":
        folder.mkdir(exist_ok=True)
        properties = start_standalone(folder)
        print(f"SPARK_LOCAL_IP={HOST} spark-submit --properties-file {properties} jobs/run.py JOB.yaml")
        print(f"SPARK_REMOTE={start_connect(folder)} riskspark run JOB.yaml")


if __name__ == "__main__":
    main(*sys.argv[1:])
