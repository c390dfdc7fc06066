"""Score a cohort without a job file, with the arguments of `riskspark score`.

spark-submit [Spark's options] jobs/score.py cohort.parquet --model bcrat --horizon 5 --output results
"""

import sys

from riskspark.cli import invoke

if __name__ == "__main__":
    invoke(["score", *sys.argv[1:]])
