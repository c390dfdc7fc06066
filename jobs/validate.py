"""Validate a model without a job file, with the arguments of `riskspark validate`.

spark-submit [Spark's options] jobs/validate.py cohort.parquet --model bcrat --horizon 5 --output results
"""

import sys

from riskspark.cli import invoke

if __name__ == "__main__":
    invoke(["validate", *sys.argv[1:]])
