from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import sqlalchemy as sa

import qregime
from qregime import QregimeError
from qregime.store import audit, jobs, keys, models, schema, workers
from tests.support.data import paper, refused

REGIME = qregime.fit(*paper(100))


def run(database, work, *arguments):
    with database.transaction() as connection:
        return work(connection, *arguments)


def new_job(database):
    return run(database, jobs.add_job, jobs.NewJob("name", "{}", None, None, "digest", None), [b"rows", b"more"]).id


def test_versions_that_race_are_numbered_in_turn_and_only_the_first_is_active(database):
    with ThreadPoolExecutor(6) as pool:
        added = list(
            pool.map(lambda _: run(database, models.add_model, "name", REGIME, "model_fitted", None), range(6))
        )
    assert sorted((each.version, each.active) for each in added) == [(1, True), *((at, False) for at in range(2, 7))]


def test_activating_and_retiring(database):
    first, second = (run(database, models.add_model, "name", REGIME, "model_fitted", None) for _ in range(2))
    assert run(database, models.find_model, "name").summary == first

    run(database, models.activate, second.id, None)
    assert run(database, models.find_model, "name").summary.id == second.id
    assert not run(database, models.find_model, first.id).summary.active

    run(database, models.retire, second.id, None)
    with refused("model_retired", "model", "Activate another"):
        run(database, models.find_model, "name")
    with refused("model_retired", "model"):
        run(database, models.activate, second.id, None)
    assert run(database, models.find_model, second.id).regime.stages == REGIME.stages
    events, _ = run(database, audit.list_events, 2, 0)
    assert [(each.action, each.subject) for each in events] == [
        ("model_retired", "name version 2"),
        ("model_activated", "name version 2"),
    ]


def test_a_job_that_finishes_twice_gives_one_model(database):
    job_id = new_job(database)
    with ThreadPoolExecutor(4) as pool:
        stored = list(pool.map(lambda _: run(database, jobs.succeed, job_id, REGIME, 1.0), range(4)))

    [model], _ = run(database, models.list_models, None, 10, 0)
    assert [each for each in stored if each] == [model.id] == [run(database, jobs.find_job, job_id).model_id]


@pytest.mark.parametrize(
    ("end", "arguments", "status"),
    [
        (jobs.succeed, (REGIME, 1.0), "succeeded"),
        (jobs.fail, (QregimeError.at("timed_out", "spec", "Too slow."),), "failed"),
        (jobs.cancel, (None,), "cancelled"),
    ],
)
def test_however_a_job_ends_its_rows_go_and_it_stays_ended(database, end, arguments, status):
    job_id = new_job(database)
    assert run(database, jobs.load_data, job_id) == [b"rows", b"more"]

    run(database, end, job_id, *arguments)

    assert run(database, jobs.load_data, job_id) == []
    assert run(database, jobs.start_attempt, job_id) is run(database, jobs.succeed, job_id, REGIME, 1.0) is None
    assert run(database, jobs.find_job, job_id).status == status


def test_progress_never_falls(database):
    job_id = new_job(database)
    for progress in (0.5, 0.2):
        run(database, jobs.report_progress, job_id, progress)
    assert run(database, jobs.find_job, job_id).progress == 0.5


def test_a_worker_is_live_until_its_heartbeat_expires(database):
    run(database, workers.beat, "well", 60)
    run(database, workers.beat, "silent", -1)
    assert run(database, workers.live_ids) == {"well"}


def test_a_key_is_kept_only_as_its_digest(database):
    key, secret = run(database, keys.create_key, "fit", "laboratory")
    assert run(database, keys.keys_by_digest) == {keys.digest(secret): key}
    with database.transaction() as connection:
        assert secret[-43:] not in repr(
            [connection.execute(sa.select(table)).all() for table in schema.metadata.sorted_tables]
        )


def test_a_token_is_used_once_and_forgotten_after_it_expires(database):
    run(database, keys.use_token, "old", schema.now() - timedelta(minutes=1))
    run(database, keys.use_token, "old", schema.now() + timedelta(minutes=1))
    with pytest.raises(sa.exc.IntegrityError):
        run(database, keys.use_token, "old", schema.now() + timedelta(minutes=1))
