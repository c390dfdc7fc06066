"""A call or a command line that worked in the released version still means the same."""

import json

import pytest
from promises import released
from promises.released import FROZEN

FROZEN_SIGNATURES = json.loads((FROZEN / "signatures.json").read_text())
FROZEN_FLAGS = json.loads((FROZEN / "flags.json").read_text())

VALIDATE_KEYWORDS = set(FROZEN_SIGNATURES["validate"])
SCORE_KEYWORDS = set(FROZEN_SIGNATURES["score"])
KEYWORDS_THAT_WERE_HIDDEN = {
    "fit": VALIDATE_KEYWORDS,
    "plan": SCORE_KEYWORDS - {"landmarks", "measurements"},
    "screening": (SCORE_KEYWORDS - {"landmarks", "measurements", "pedigrees"})
    | {"records", "seed", "hold", "standard_population", "group_by", "age_bands", "report_ratio"},
}
"""The keywords that the released functions took through `**keys`."""


def positional(parameters):
    return [name for name, parameter in parameters.items() if parameter["kind"] == "POSITIONAL_OR_KEYWORD"]


@pytest.mark.parametrize("name", FROZEN_SIGNATURES)
def test_a_released_call_still_binds(name):
    frozen = FROZEN_SIGNATURES[name]
    current = released.public_signatures()[name]
    if frozen is None:
        assert current is None
        return

    assert positional(current)[: len(positional(frozen))] == positional(frozen)
    for parameter, description in frozen.items():
        if description["kind"] != "VAR_KEYWORD":
            assert current[parameter]["default"] == description["default"]
    for parameter in current.keys() - frozen.keys():
        assert current[parameter]["default"] != "required"
    if "keys" not in current:
        assert KEYWORDS_THAT_WERE_HIDDEN.get(name, set()) <= current.keys()


@pytest.mark.parametrize("command", FROZEN_FLAGS)
def test_a_released_command_keeps_its_flags_and_needs_no_new_one(command):
    frozen = FROZEN_FLAGS[command]
    current = released.command_flags()[command]

    assert current.keys() >= frozen.keys()
    for flag, required in current.items():
        assert not required or frozen.get(flag)
