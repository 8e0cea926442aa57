"""A body inside the size limit is counted before it is validated, and gives only its first faults."""

import json

import pytest

from tests.support.data import example, paper
from tests.support.service import problem

PATIENT = example("depression/patient.json")
JUNK = ["NA"] * 200_000


def test_a_patient_with_a_million_readings(client):
    patient = {"measurements": {"severity1": JUNK}}
    assert (
        "max_readings"
        in problem(client.post("/recommend", json={"model": "depression", "patient": patient}), 422, "limit_exceeded")[
            "patient"
        ]
    )
    some = {"measurements": {"severity1": JUNK[:20_000]}}
    assert (
        len(problem(client.post("/recommend", json={"model": "depression", "patient": some}), 422, "invalid_request"))
        == 1
    )
    first, second, third = client.post(
        "/recommend/batch", json={"model": "depression", "patients": [patient, some, PATIENT]}
    ).json()["results"]
    assert (first["error"]["code"], len(second["error"]["errors"]), "recommendation" in third) == (
        "invalid_patient",
        1,
        True,
    )


def test_a_long_batch_is_refused_before_its_end_is_read(client):
    body = json.dumps({"model": "depression", "patients": [{"measurements": {}}] * 300_000})[:-10]
    assert "max_batch" in problem(client.post("/recommend/batch", content=body), 422, "limit_exceeded")["patients"]


@pytest.mark.parametrize(
    ("method", "path", "body", "code"),
    [
        (
            "PUT",
            "/cds-bindings/x",
            example("depression/binding.json") | {"value_sets": [{"expansion": {"contains": JUNK}}]},
            "invalid_request",
        ),
        ("POST", "/models/import", example("minimal/model.json") | {"comparisons": JUNK}, "invalid_model"),
        ("POST", "/models/import", {"comparisons": JUNK * 3}, "limit_exceeded"),
        ("POST", "/models/import", dict.fromkeys(map(str, range(100_000)), 0), "limit_exceeded"),
        ("POST", "/fit", {"name": "x", "data": [], "spec": paper()[1] | {"stages": JUNK}}, "invalid_request"),
    ],
    ids=["binding", "import", "list", "fields", "fit"],
)
def test_only_the_first_faults_are_looked_for(client, method, path, body, code):
    assert len(problem(client.request(method, path, json=body), 422, code)) <= 3


def test_a_long_spec_is_called_long(client):
    spec = json.dumps(paper()[1]) + " " * 2**20
    for parts in (
        {"data": {"name": "x", "spec": spec}, "files": {"file": ("t", b"y")}},
        {"data": {"name": "x"}, "files": {"file": ("t", b"y"), "spec": ("s", spec)}},
    ):
        assert "1,048,576 bytes" in problem(client.post("/fit/upload", **parts), 413, "too_large")["spec"]
