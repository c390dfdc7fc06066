"""A fit that the report has no words for still gets its summary and its page."""

from fitting.test_registry import DATA, ConstantRateFitter, ConstantRateKeys
from report.pages import Page
from support import fit

import riskspark
from riskspark.fitting.registry import FIT_TYPES, FitType


def test_a_new_fit_is_called_by_its_type(monkeypatch, tmp_path):
    monkeypatch.setitem(FIT_TYPES, "constant_rate", FitType(ConstantRateKeys, ConstantRateFitter))
    results = fit(DATA, {"type": "constant_rate"})

    page = Page(riskspark.write_report(results, tmp_path / "page.html"))

    assert "By a fit of the type constant_rate." in page.text
    assert "Model m" in str(results)
