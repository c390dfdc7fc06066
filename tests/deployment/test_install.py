"""Installing as a user would, into a new environment outside the checkout."""

import os
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("extra", ["", "[spark]"])
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs(tmp_path, source, extra):
    """The source "git" installs the last commit."""

    def run(*words):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        finished = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr[-3000:]
        return finished.stdout

    run(sys.executable, "-m", "venv", "new")
    place = f"git+file://localhost{ROOT}"  # an older pip refuses a URL with no host
    if source == "wheel":
        run("new/bin/pip", "wheel", "--no-deps", "--wheel-dir", "dist", ROOT)
        place = next(tmp_path.glob("dist/*.whl")).as_uri()
    run("new/bin/pip", "install", f"riskspark{extra} @ {place}")
    printed = run("new/bin/riskspark", "demo", "--rows", "5000")
    engine = "spark" if extra else "local"
    assert f"on the {engine} engine" in printed
    assert "5,000 scored" in printed
    assert (tmp_path / "demo-output" / "reports" / "demo.html").exists()
