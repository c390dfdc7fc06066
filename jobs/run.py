"""Run a job file, with the arguments of `riskspark run`.

spark-submit [Spark's options] jobs/run.py conf/validate-bcrat.yaml
"""

import sys

from riskspark.cli import invoke

if __name__ == "__main__":
    invoke(["run", *sys.argv[1:]])
