"""Rates, pedigrees, exams, saved models and job files are read in the same way as a cohort."""

import pytest
from support import assert_same_numbers, cohort, family, flat, score

import riskspark
from riskspark import RiskSparkError


def export(table, path, encoding="utf-16"):
    """Save a table with a title, names in capitals, semicolons and decimal commas."""
    rows = table.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=",")
    path.write_bytes(f"Export\n{rows}".encode(encoding))
    return path


def test_rates_give_the_same_risk_from_a_frame_an_export_and_a_workbook(tmp_path):
    rates = flat(0.0125)["rates"].assign(region="Köln")
    rates.to_excel(tmp_path / "rates.xlsx", index=False)
    sources = [
        rates,
        export(rates, tmp_path / "unicode.csv"),
        {"path": export(rates, tmp_path / "code_page.csv", "cp1252"), "encoding": "cp1252"},
        tmp_path / "rates.xlsx",
    ]
    people = cohort(region=["köln"])

    risks = {score(people, flat(rates=source, by="region")).scores.absolute_risk.item() for source in sources}

    assert len(risks) == 1


def test_exported_pedigrees_give_the_same_scores(tmp_path):
    tree = family("1 d m F", "d - - M", ("m - - F", {"breast_cancer_age": 41.5, "age": 70}))
    woman = cohort(family_id=["f"])

    from_frame = score(woman, "claus", pedigrees=tree)
    from_export = score(woman, "claus", pedigrees=export(tree, tmp_path / "pedigrees.csv"))

    assert_same_numbers(from_frame, from_export, ["scores"])


def test_exported_exams_give_the_same_coefficients(tmp_path):
    exams = riskspark.simulate_exams(2000, risk=0.05)
    exams["age"] += 0.5
    keys = {"imputation": False, "folds": 0, "engine": "local"}

    from_frame = riskspark.screening(exams, {"formula": "age"}, **keys)
    from_export = riskspark.screening(export(exams, tmp_path / "exams.csv"), {"formula": "age"}, **keys)

    assert_same_numbers(from_frame, from_export, ["coefficients"])


@pytest.mark.parametrize(
    ("encoding", "space"), [("utf-16", "\u00a0"), ("utf-8-sig", "\u00a0"), ("cp1252", " ")]
)
def test_a_job_file_and_its_saved_model_may_be_saved_on_windows(tmp_path, encoding, space):
    followed = cohort(follow_up=[1.0, 2], event=[1, 0])
    fitted = riskspark.fit(followed, {"type": "piecewise", "formula": 1, "breaks": [50, 60]})
    (tmp_path / "m.json").write_bytes(fitted.models["piecewise"].to_json().encode("utf-16"))
    export(cohort(region=["köln"]), tmp_path / "people.csv")
    job = f"# Prüfung\r\njob:{space}score\r\ninput: {{path: people.csv}}\r\nmodels: [m.json]\r\n"
    (tmp_path / "job.yaml").write_bytes(job.encode(encoding))

    assert riskspark.check(tmp_path / "job.yaml", engine="local").ok


def nested_aliases(levels):
    """Return YAML in which each list holds the one before it ten times."""
    lines = ["a: &a0 [1]\n"]
    for level in range(levels):
        ten_aliases = f"*a{level}, " * 10
        lines.append(f"k{level}: &a{level + 1} [{ten_aliases}]\n")
    return "".join(lines).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("job: score\nname: Prüfung".encode("cp1252"), "Line 2 of the job file .* is not UTF-8"),
        (b"#" * (5 << 20), "too large for a job file"),
        (nested_aliases(9), "aliases"),
        (b"a: " + b"[" * 5000, "nested too deeply"),
    ],
    ids=["code page", "size", "aliases", "depth"],
)
def test_a_job_file_beyond_the_limits_is_refused_at_once(tmp_path, content, message):
    (tmp_path / "job.yaml").write_bytes(content)

    with pytest.raises(RiskSparkError, match=message):
        riskspark.check(tmp_path / "job.yaml", engine="local")
