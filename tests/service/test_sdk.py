"""The Python clients, against a real service and through unreliable transports."""

import asyncio
import io

import httpx
import pandas as pd
import pytest

import sidefill
from harness.jobs import ENDLESS, QUICK, expect_json, upload_dataset
from sidefill.example import simulate_trial

TRIAL = simulate_trial()[:3]


@pytest.fixture(scope="module")
def client(service):
    with sidefill.Client(service.url) as client:
        yield client


@pytest.fixture
def sleeps(monkeypatch):
    """The blocking client's backoffs, which are recorded and skipped."""
    monkeypatch.setattr("sidefill.client.sync.sleep", (seconds := []).append)
    return seconds


class FaultyTransport(httpx.HTTPTransport):
    """Applies each of `faults` in turn to the requests with this method and path suffix."""

    def __init__(self, method, suffix, *faults):
        super().__init__()
        self.method, self.suffix, self.faults = method, suffix, list(faults)

    def handle_request(self, request):
        if self.faults and request.method == self.method and request.url.path.endswith(self.suffix):
            return self.faults.pop(0)(lambda: httpx.HTTPTransport.handle_request(self, request))
        return super().handle_request(request)


def refuse_connection(send):
    raise httpx.ConnectError("refused")


def respond_busy(send):
    problem = {"type": "urn:sidefill:problem:queue-full", "detail": "Busy."}
    return httpx.Response(429, headers={"Retry-After": "7"}, json=problem)


def lose_response(send):
    send().read()
    raise httpx.ReadError("connection reset")


def time_out_at_gateway(send):
    send().read()
    return httpx.Response(504)


def truncate_response(send):
    def iter_chunks():
        yield send().read()[:-1000]
        raise httpx.ReadError("connection reset")

    return httpx.Response(200, content=iter_chunks())


def test_remote_fit_equals_local_fit(client):
    remote, local = client.fit(*TRIAL, seed=5), sidefill.fit(*TRIAL, seed=5)
    assert type(remote) is type(local)
    assert remote.summary() == local.summary()
    pd.testing.assert_frame_equal(
        remote.completed().upper, local.completed().upper, check_exact=True
    )
    assert "family=winter" in remote.coefficients().mean.index


def test_job_wait_cancel_and_delete(client):
    job = client.submit(*TRIAL, **ENDLESS)
    with pytest.raises(TimeoutError) as raised:
        job.wait(timeout=0.1)
    assert client.job(raised.value.job_id).cancel().status == "cancelled"
    with pytest.raises(sidefill.CancelledError):
        job.result()
    job.delete()
    for call in (job.info, job.delete):
        with pytest.raises(sidefill.NotFoundError):
            call()


def test_errors_have_types_codes_and_pointers(client):
    with pytest.raises(sidefill.InputError, match="chainz"):
        client.fit(*TRIAL, chainz=2)
    with pytest.raises(sidefill.InputError) as rejected:
        client.submit(*TRIAL, family="binary")
    [item] = rejected.value.errors
    assert (item.pointer, item.code) == ("/options", "value_outside_support")
    assert rejected.value.problem == "bad-input"
    with pytest.raises(sidefill.FitError, match="diverged") as failed:
        client.fit(*TRIAL, method="lmc", precondition=False, step_size=1e6)
    assert failed.value.code == "chain_failed"


def test_async_client_matches_blocking_client(service, client):
    async def fit_and_list():
        async with sidefill.AsyncClient(service.url) as async_client:
            result = await async_client.fit(*TRIAL, **options, metadata={"user": "7"})
            [newest] = await async_client.jobs(limit=1)
            return result, await async_client.jobs(dataset_id=newest.dataset_id)

    options = QUICK | {"seed": 2}
    result, [info] = asyncio.run(fit_and_list())
    assert result.summary() == client.fit(*TRIAL, **options).summary()
    assert client.job(info.id).result().summary() == result.summary()
    assert info.metadata == {"user": "7"}


def test_records_metadata_and_listing_by_dataset(client):
    records = TRIAL[0].reset_index().to_dict("records")
    job = client.submit(records, metadata={"step": "1"}, **QUICK)
    assert list(job.result().completed().mean.index) == list(TRIAL[0].index)
    added = [{"row": "line01", "column": "site02", "value": 6.4}]
    updated = job.update(added, metadata={"step": "2"}).wait()
    assert (job.info().metadata, updated.metadata) == ({"step": "1"}, {"step": "2"})
    assert client.jobs(dataset_id=updated.dataset_id) == [updated]
    dataset = client.add_observations(job.info().dataset_id, added, metadata={"step": "3"})
    assert dataset.metadata == {"step": "3"}


@pytest.mark.parametrize("route", ["/v1/datasets", "/v1/jobs"])
def test_retry_honours_retry_after_and_creates_once(service, http, sleeps, route):
    def list_ids():
        return [item["id"] for item in expect_json(http.get(route, params={"limit": 3}))["items"]]

    before, transport = list_ids(), FaultyTransport("POST", route, respond_busy, lose_response)
    with sidefill.Client(service.url, transport=transport) as client:
        client.fit(*TRIAL, **QUICK)
    assert list_ids()[1:] == before[:2]
    assert sleeps == [7, pytest.approx(0.425, abs=0.075)]


@pytest.mark.parametrize("fault", [lose_response, time_out_at_gateway])
def test_retried_delete_and_cancel_succeed(service, http, client, sleeps, fault):
    job_id = client.submit(*TRIAL, **ENDLESS).id
    dataset_id = upload_dataset(http, {"y": [[1.5]]})
    for method, suffix, call in (
        ("POST", "/cancel", lambda client: client.job(job_id).cancel()),
        ("DELETE", job_id, lambda client: client.job(job_id).delete()),
        ("DELETE", dataset_id, lambda client: client.delete_dataset(dataset_id)),
    ):
        with sidefill.Client(
            service.url, transport=FaultyTransport(method, suffix, fault)
        ) as faulty:
            call(faulty)
    assert len(sleeps) == 3
    for path in (f"/v1/jobs/{job_id}", f"/v1/datasets/{dataset_id}"):
        assert http.get(path).status_code == 404


@pytest.mark.parametrize("fault", [refuse_connection, respond_busy])
def test_retried_delete_of_unknown_job_raises_if_no_attempt_ran(service, sleeps, fault):
    with (
        sidefill.Client(service.url, transport=FaultyTransport("DELETE", "", fault)) as client,
        pytest.raises(sidefill.NotFoundError),
    ):
        client.job("unknown").delete()
    assert len(sleeps) == 1


def test_unreachable_server_raises_unavailable(sleeps):
    with pytest.raises(sidefill.UnavailableError, match="Cannot reach"):
        sidefill.Client(transport=httpx.MockTransport(refuse_connection), retries=3).jobs()
    assert len(sleeps) == 3


def test_error_while_waiting_has_job_id(service, client):
    transport = FaultyTransport("GET", "", refuse_connection)
    with (
        sidefill.Client(service.url, transport=transport, retries=0) as faulty,
        pytest.raises(sidefill.UnavailableError) as raised,
    ):
        faulty.fit(*TRIAL, **QUICK)
    assert raised.value.job_id in str(raised.value)
    assert client.job(raised.value.job_id).result().diagnostics.draws == 20


def test_interrupted_download_restarts(service, sleeps):
    transport = FaultyTransport("GET", "/archive", truncate_response)
    with sidefill.Client(service.url, transport=transport) as client:
        assert client.fit(*TRIAL, **QUICK).diagnostics.draws == 20
    assert len(sleeps) == 1


def test_input_error_has_question_and_answers_of_local_error(http):
    content = b"id;a;b;c\nr1;1.250;2.100;3.400\nr2;1.350;2.200;3.500\n"
    with pytest.raises(sidefill.InputError) as local:
        sidefill.fit(io.BytesIO(content))
    response = http.post("/v1/datasets", files={"y": content})
    transport = httpx.MockTransport(lambda _: httpx.Response(422, content=response.content))
    with pytest.raises(sidefill.InputError) as remote:
        sidefill.Client(transport=transport).add_observations("id", content)
    assert len(remote.value.answers) == 2
    assert remote.value.answers == list(local.value.answers)
    assert remote.value.question == local.value.question


def test_saved_result_predicts_without_server(client, tmp_path, capsys):
    result = client.fit(*TRIAL, model="latent", draws=50, seed=1, progress=True)
    assert "0% |" in capsys.readouterr().err
    result.save(tmp_path / "fit.npz")
    loaded = sidefill.Result.load(tmp_path / "fit.npz")
    cells = {"rows": ["new"], "columns": ["site03"], "new_rows": {"new": TRIAL[1].iloc[0]}}
    pd.testing.assert_frame_equal(loaded.predict(**cells), result.predict(**cells))
    draws = loaded.to_arviz().posterior["fitted"]
    means = result.fitted().mean.to_numpy()
    assert draws.mean(["chain", "draw"]).to_numpy() == pytest.approx(means, rel=1e-4)
    (tmp_path / "truncated.npz").write_bytes((tmp_path / "fit.npz").read_bytes()[:-99])
    with pytest.raises(sidefill.InputError, match="not a whole"):
        sidefill.Result.load(tmp_path / "truncated.npz")


def test_uploaded_dataset_is_deleted_with_last_job_or_rejected_job(service, client, tmp_path):
    def list_files():
        return {path.stem for path in (service.data_dir / "datasets").iterdir()}

    before = list_files()
    with pytest.raises(sidefill.InputError, match="family"):
        client.submit(*TRIAL, family="binary")
    TRIAL[0].to_csv(tmp_path / "yields.csv")
    first = client.submit(tmp_path / "yields.csv", name="Spring", **QUICK)
    info = first.wait()
    assert (info.name, info.files) == ("Spring", {"y": "yields.csv"})
    assert client.jobs(status="succeeded")[0] == info
    second = client.submit(client.datasets(limit=1)[0], **QUICK)
    first.delete()
    assert list_files() - before == {info.dataset_id}
    second.delete()
    assert list_files() <= before
