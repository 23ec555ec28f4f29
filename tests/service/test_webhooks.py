"""Webhooks are sent to local receivers, and verified with the specification's own library."""

import base64

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

import sidefill
from harness.cluster import Cluster
from harness.jobs import (
    ENDLESS,
    KEYS,
    QUICK,
    expect_json,
    expect_problem,
    get_problem_type,
    make_dataset_body,
    run_job,
    wait_for_success,
)
from harness.processes import build_auth_header, is_responding, wait_until
from sidefill.errors import InputError
from sidefill.jobs.settings import ServiceSettings
from sidefill.jobs.webhooks import resolve_receiver
from tests.support.receiver import SECRET, Receiver

FILES = {"y": b"1.5,2\n3,4\n"}


def make_secret(byte, byte_count=24):
    return "whsec_" + base64.b64encode(bytes([byte]) * byte_count).decode()


def submit_with_webhook(http, url, options=QUICK):
    dataset_id = expect_json(http.post("/v1/datasets", json=make_dataset_body()), 201)["id"]
    body = {"dataset_id": dataset_id, "options": options, "webhook": url}
    return f"/v1/jobs/{expect_json(http.post('/v1/jobs', json=body), 202)['id']}"


def wait_for_delivery(http, job, **expected):
    def match_delivery():
        delivery = expect_json(http.get(job))["webhook"]
        return delivery if expected.items() <= delivery.items() else None

    return wait_until(match_delivery)


def verify_events(receiver, name):
    return [Webhook(SECRET).verify(*request) for request in receiver.requests[name]]


def is_signed_with(secret, request):
    try:
        return bool(Webhook(secret).verify(*request))
    except WebhookVerificationError:
        return False


def test_webhook_is_signed_and_retried_with_same_id(http, receiver):
    job = submit_with_webhook(http, receiver.build_url("twice", 503, 204))
    assert wait_for_delivery(http, job, last_status=503)["next_attempt_at"]
    delivery = wait_for_delivery(http, job, status="delivered")
    assert (delivery["attempts"], delivery["error"], delivery["next_attempt_at"]) == (2, None, None)
    first, second = verify_events(receiver, "twice")
    assert first == second and first["type"] == "job.succeeded"
    assert first["data"]["verdict"] == expect_json(http.get(job))["verdict"]
    assert len({headers["webhook-id"] for _, headers in receiver.requests["twice"]}) == 1


def test_cancelled_sdk_job_and_form_job_send_webhooks(service, receiver):
    with sidefill.Client(service.url) as client:
        job = client.submit([[1.5, 2], [3, 4]], webhook=receiver.build_url("sdk", 200), **ENDLESS)
        assert job.info().webhook.status == "pending" and not receiver.requests["sdk"]
        job.cancel()
    form = {"webhook": receiver.build_url("form", 200), "options": '{"draws": 20}'}
    expect_json(service.http.post("/v1/jobs", files=FILES, data=form), 202)
    for name, status in (("sdk", "cancelled"), ("form", "succeeded")):
        [event] = wait_until(lambda name=name: verify_events(receiver, name))
        assert (event["type"], event["data"]["status"]) == (f"job.{status}", status)


def test_redirect_is_not_followed_and_410_stops_retries(http, receiver):
    job = submit_with_webhook(http, receiver.build_url("moved", 307, 410))
    assert "Redirects" in wait_for_delivery(http, job, last_status=307)["error"]
    assert wait_for_delivery(http, job, status="failed")["attempts"] == 2
    assert not receiver.requests["redirected"]


def test_unresponsive_receiver_does_not_block_others(http, receiver):
    url = receiver.build_url("unresponsive", 0)
    blocked_jobs = [submit_with_webhook(http, url, ENDLESS) for _ in range(30)]
    for job in reversed(blocked_jobs):
        expect_json(http.post(f"{job}/cancel"))
    wait_until(lambda: len(receiver.requests["unresponsive"]) >= 10)
    job = wait_for_success(http, submit_with_webhook(http, receiver.build_url("responsive", 200)))
    wait_for_delivery(http, job, status="delivered")
    assert not all(expect_json(http.get(job))["webhook"]["last_attempt_at"] for job in blocked_jobs)
    for job in blocked_jobs:
        http.delete(job)


def test_webhook_is_signed_with_all_and_only_owner_secrets(tmp_path, receiver):
    secrets = old, new, shared = [make_secret(byte) for byte in range(3)]
    settings = {"api_keys": f"ada:{KEYS['ada']},{KEYS['bea']}", "webhook_hosts": receiver.host}
    with Cluster(tmp_path, webhook_secret=f"ada:{old}, ada:{new},{shared}", **settings) as cluster:
        api = cluster.add_api()
        wait_until(lambda: is_responding(f"{api.url}/healthz"))
        for name, expected in (("ada", [old, new]), ("bea", [shared])):
            api.http.headers.update(build_auth_header(KEYS[name]))
            job = submit_with_webhook(api.http, receiver.build_url(name, 204))
            expect_json(api.http.post(f"{job}/cancel"))
            request = wait_until(lambda name=name: receiver.requests[name])[0]
            assert [secret for secret in secrets if is_signed_with(secret, request)] == expected


def test_unlisted_host_returns_422(http, guarded, receiver):
    datasets = expect_json(http.get("/v1/datasets"))["items"]
    with Receiver() as unlisted:
        for client, url in (
            (http, unlisted.build_url("a", 200)),
            (http, f"http://{receiver.host}@{unlisted.host}/a/200"),
            (http, f"http://{unlisted.host}#@{receiver.host}/a/200"),
            (http, f"ftp://{receiver.host}/a/200"),
            (http, receiver.build_url("a", 200).replace("127.0.0.1", "localhost")),
            (guarded.http, receiver.build_url("a", 200)),  # It lists no host.
        ):
            response = client.post("/v1/jobs", files=FILES, data={"webhook": url})
            assert expect_problem(response, 422) and get_problem_type(response) == "bad-webhook"
        assert expect_json(http.get("/v1/datasets"))["items"] == datasets
        assert expect_json(http.get(run_job(http, make_dataset_body(), **QUICK)))["webhook"] is None
        assert not unlisted.requests and not receiver.requests["a"]


def test_resolve_receiver_requires_listed_port_and_secret():
    settings = ServiceSettings(webhook_hosts="LocalHost:80, [::1]", webhook_secret=f"ada:{SECRET}")
    assert resolve_receiver("http://localhost/a?b", "ada", settings) == "localhost:80/a"
    assert resolve_receiver("https://[::1]:9/", "ada", settings) == "::1:9/"
    with pytest.raises(InputError, match="SIDEFILL_WEBHOOK_HOSTS"):
        resolve_receiver("https://localhost/a", "ada", settings)
    with pytest.raises(InputError, match="SIDEFILL_WEBHOOK_SECRET"):
        resolve_receiver("http://localhost/a", "bea", settings)


@pytest.mark.parametrize(
    ("hosts", "secret", "variable"),
    [
        ("localhost", "", "SECRET"),
        ("", "not base64!", "SECRET"),
        ("", make_secret(7, 1), "SECRET"),
        ("", f"{SECRET},ada:{make_secret(7, 23)}", "SECRET"),
        ("http://localhost", SECRET, "HOSTS"),
    ],
)
def test_invalid_webhook_setting_raises_without_secret(monkeypatch, hosts, secret, variable):
    monkeypatch.setenv("SIDEFILL_WEBHOOK_HOSTS", hosts)
    monkeypatch.setenv("SIDEFILL_WEBHOOK_SECRET", secret)
    with pytest.raises(InputError, match=f"SIDEFILL_WEBHOOK_{variable}") as error:
        ServiceSettings.load()
    assert not secret or secret[-10:] not in str(error.value)
