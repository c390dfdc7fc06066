"""The page and the summary of a case-control fit with folds."""

import pytest
from fitting.test_out_of_fold import MODEL, matched_study, unmatched_study
from report.pages import Page
from support import fit, metric

import riskspark
from riskspark.report import words

CAPTION = "The relative risks, cross-validated in 3 folds"


def summary_and_page(results, folder):
    page = Page(riskspark.write_report(results, folder / "page.html"))
    return " ".join(str(results).split()), page.text


@pytest.mark.parametrize(
    ("study", "keys", "concordance"),
    [(unmatched_study, {}, "case_control_auc"), (matched_study, {"matched_set": "set"}, "matched_concordance")],
)
def test_both_show_the_concordance_and_the_slope(study, keys, concordance, tmp_path):
    results = fit(study().drop(columns="follow_up"), MODEL | keys, folds=3)
    agreement = metric(results, concordance)
    slope = metric(results, "log_odds_ratio_slope")

    for text in summary_and_page(results, tmp_path):
        assert CAPTION in text
        assert f"{words.label(concordance)} {agreement.estimate:.2f} ({agreement.lower:.2f} to" in text
        assert f"log odds ratio {slope.estimate:.2f} ({slope.lower:.2f} to {slope.upper:.2f})" in text
        assert f"{words.p_value(slope.p_value)} against 1" in text


def test_a_fit_without_folds_has_no_such_table(tmp_path):
    results = fit(unmatched_study().drop(columns="follow_up"), MODEL)

    for text in summary_and_page(results, tmp_path):
        assert "cross-validated" not in text


def test_the_measures_are_hidden_with_too_few_cases(tmp_path):
    results = fit(unmatched_study().drop(columns="follow_up"), MODEL, folds=3, min_cell_count=200)

    for text in summary_and_page(results, tmp_path):
        assert "AUC of cases against controls hidden" in text
        assert "log odds ratio hidden" in text
        assert "against 1" not in text
