"""A validation that the tests of the page and of the figures share."""

import pytest
from report.pages import ODD_MODEL, ODD_SITE
from support import flat, given_risks, tied_cohort, validate


@pytest.fixture(scope="session")
def full_validation(tmp_path_factory):
    """Run every analysis for two models, with odd names, secret ids and three rejected rows."""
    people = tied_cohort(600, 2).drop(columns="weight").replace({"south": ODD_SITE})
    people["person_id"] = [f"secret-{number}" for number in range(len(people))]
    people["entry_age"] = people.entry_age.astype(str).mask(people.index < 3, "secret-age")
    return validate(
        people,
        [flat(0.05, 0.05, name=ODD_MODEL, relative_risk="rr"), *given_risks("b")],
        group_by="site",
        analyses="all",
        costs={"false_negative": 4, "false_positive": 1},
        output=tmp_path_factory.mktemp("output"),
        run_id="one",
    )
