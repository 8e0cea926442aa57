"""A program written against a release keeps working."""

import json

import pytest

from tests.release.surface import surface

pytestmark = pytest.mark.slow


def test_every_route_schema_flag_setting_and_library_name_is_still_there(release):
    theirs = json.loads(release.python("import json, tests.release.surface as s; print(json.dumps(s.surface()))"))
    ours = surface()

    assert len(theirs["offered"]) > 900
    assert sorted(set(theirs["offered"]) - set(ours["offered"])) == []
    newly_required = {owner: set(ours["required"][owner]) - set(names) for owner, names in theirs["required"].items()}
    assert {owner: names for owner, names in newly_required.items() if names} == {}
