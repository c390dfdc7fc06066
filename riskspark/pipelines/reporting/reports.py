"""The report of each kind of job."""

from riskspark.pipelines.fit.report import REPORT as FIT
from riskspark.pipelines.plan.report import REPORT as PLAN
from riskspark.pipelines.score.report import REPORT as SCORE
from riskspark.pipelines.screening.report import REPORT as SCREENING
from riskspark.pipelines.validate.report import REPORT as VALIDATE

REPORTS = {"score": SCORE, "validate": VALIDATE, "fit": FIT, "screening": SCREENING, "plan": PLAN}
