"""Jobs run on any Redis that the URL specifies, and an unusable one is reported with its cause."""

import re
from urllib.parse import quote

import pytest
import trustme

import sidefill
from harness.cluster import PASSWORD, Cluster
from harness.jobs import (
    ENDLESS,
    QUICK,
    ROOT,
    expect_json,
    expect_problem,
    make_dataset_body,
    run_job,
    submit_job,
)
from harness.processes import find_free_port
from sidefill.jobs import preflight
from sidefill.jobs.redis_errors import REQUIRED_ACL
from sidefill.jobs.redis_url import RedisUrl
from tests.support.tls import run_tls_proxy

AUTHORITY = trustme.CA()
SPECIAL_PASSWORD = "a/b?c#d@e;f%25+ü"


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


@pytest.fixture
def ca_option(tmp_path):
    AUTHORITY.cert_pem.write_to_path(tmp_path / "authority.pem")
    return f"ssl_ca_certs={tmp_path / 'authority.pem'}"


@pytest.fixture(scope="module")
def socket_cluster(tmp_path_factory):
    """It uses a Unix socket, amid other projects' variables and modules that shadow packages."""
    with Cluster(tmp_path_factory.mktemp("socket")) as cluster:
        cluster.env |= {
            "SIDEFILL_REDIS_URL": f"unix://{cluster.socket}?password={PASSWORD}&db=2",
            "CELERY_BROKER_URL": f"redis://127.0.0.1:{find_free_port()}",
            "CELERY_RESULT_BACKEND": "nothing://",
            "CELERY_CONFIG_MODULE": "nothing",
            "CELERY_LOADER": "nothing",
            "DJANGO_SETTINGS_MODULE": "nothing",
            "SIDEFILL_PORT": "tcp://127.0.0.1:8000",
        }
        for name in ("celeryconfig", "numpy", "billiard", "anyio"):
            (cluster.directory / f"{name}.py").write_text("raise SystemExit('shadowed')")
        cluster.start_service()
        yield cluster


def test_job_runs_over_socket_despite_foreign_environment(socket_cluster):
    run_job(socket_cluster.apis[0].http, make_dataset_body(), **QUICK)
    assert list(socket_cluster.redis.info("keyspace")) == ["db2"]


@pytest.mark.parametrize("free_bytes", [-500_000, 100_000])
def test_at_maxmemory_readyz_returns_503_and_deletion_works(socket_cluster, free_bytes):
    http, client = socket_cluster.apis[0].http, socket_cluster.redis
    job = run_job(http, make_dataset_body(), **QUICK)
    client.config_set("maxmemory", client.info("memory")["used_memory"] + free_bytes)
    try:
        assert "maxmemory" in expect_problem(http.get("/readyz"), 503)
        assert http.delete(job).status_code == 204
    finally:
        client.config_set("maxmemory", 0)
    socket_cluster.wait_until_ready()


def test_job_runs_over_tls_with_url_options_and_no_channel_permission(cluster, ca_option):
    rules = REQUIRED_ACL.replace("&sidefill:*", "").split()
    cluster.redis.execute_command("ACL", "SETUSER", "app", "on", f">{SPECIAL_PASSWORD}", *rules)
    login, options = f"app:{quote(SPECIAL_PASSWORD, safe='')}", "db=3&socket_timeout=5&protocol=2"
    with run_tls_proxy(cluster.redis_port, AUTHORITY.issue_cert("127.0.0.1")) as port:
        url = f"rediss://{login}@127.0.0.1:{port}?{options}&{ca_option}"
        cluster.env["SIDEFILL_REDIS_URL"] = url
        http = cluster.start_service()
        run_job(http, make_dataset_body(), **QUICK)
        job = submit_job(http, make_dataset_body(), **ENDLESS)
        assert expect_json(http.post(f"{job}/cancel"))["status"] == "cancelled"
    assert list(cluster.redis.info("keyspace")) == ["db3"]
    # redis-py tolerates the denial of CLIENT SETINFO, which Redis 6.2 lacks.
    denials = [entry for entry in cluster.redis.acl_log() if entry["object"] != "client"]
    assert {entry["reason"] for entry in denials} == {"channel"}


def test_documented_acl_is_accepted_with_redis_6_defaults(cluster):
    [documented_acl] = re.findall(r"`(~sidefill:.*?)`", (ROOT / "docs/operating.md").read_text())
    assert documented_acl == REQUIRED_ACL
    cluster.redis.config_set("acl-pubsub-default", "allchannels")
    cluster.redis.execute_command("ACL", "SETUSER", "app", "on", ">secret", *documented_acl.split())
    preflight.check_redis(
        RedisUrl.from_string(f"redis://app:secret@127.0.0.1:{cluster.redis_port}")
    )


def test_both_connections_verify_certificate(cluster, ca_option):
    def build_url(port, options):
        return RedisUrl.from_string(f"rediss://:{PASSWORD}@127.0.0.1:{port}?{options}")

    with (
        run_tls_proxy(cluster.redis_port, AUTHORITY.issue_cert("127.0.0.1")) as port,
        run_tls_proxy(cluster.redis_port, AUTHORITY.issue_cert("other.test")) as misnamed_port,
    ):
        for url in (build_url(port, ""), build_url(misnamed_port, ca_option)):
            for check in (preflight.check_redis, preflight.check_broker):
                with pytest.raises(sidefill.UnavailableError, match="cannot be verified"):
                    check(url)
        preflight.check_broker(build_url(misnamed_port, "ssl_cert_reqs=CERT_NONE"))


@pytest.mark.parametrize("command", ["api", "worker", "serve"])
def test_wrong_password_aborts_startup(cluster, command):
    url = f"redis://:wrong-4e1a@127.0.0.1:{cluster.redis_port}"
    process = cluster.run_command(command, redis_url=url, port=0)
    assert process.returncode == 1 and "rejects the user name or password" in process.stderr
    assert "wrong-4e1a" not in process.stderr and "Traceback" not in process.stderr


@pytest.mark.parametrize(
    ("rule", "path", "cause"),
    [
        ("+@all", "/99", "no database"),
        ("resetkeys ~other:*", "", "denies its user"),
        ("-@scripting", "", "denies its user"),
        ("-@sortedset", "", "denies its user"),
        ("-brpop -rpop", "", "denies its user"),
        ("off", "", "user name or password"),
    ],
)
def test_check_redis_raises_on_missing_permission_or_database(cluster, rule, path, cause):
    cluster.redis.execute_command(*f"ACL SETUSER app on >secret ~* +@all {rule}".split())
    url = RedisUrl.from_string(f"redis://app:secret@127.0.0.1:{cluster.redis_port}{path}")
    with pytest.raises(sidefill.UnavailableError, match=cause):
        preflight.check_redis(url)


def test_check_redis_tolerates_unreachable_server(caplog):
    preflight.check_redis(RedisUrl.from_string(f"redis://127.0.0.1:{find_free_port()}"))
    assert caplog.messages == ["starting without Redis"]


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("amqp://host", "redis://"),
        ("redis://:hunter2/x@host", "Percent-encode"),
        ("redis://:12#hunter2@host", "Percent-encode"),
        ("redis://:12?hunter2@host", "Percent-encode"),
        ("redis://host/three", "database number"),
        ("redis://host?db=three", "'db'"),
        ("redis://host?sockt_timeout=5", "sockt_timeout"),
        ("redis://host?protocol=7", "protocol"),
        ("redis://host?ssl_ca_certs=/a.pem", "redis:// does not take"),
        ("rediss://host?ssl_ca_certs=/nowhere.pem", "does not exist"),
        ("rediss://host?ssl_cert_reqs=maybe", "maybe"),
        ("redis://host/1/2", "database number"),
        ("redis://host?retry=3", "retry"),
        (f"rediss://host?ssl_ca_certs={__file__}", "TLS cannot use"),
        (f"rediss://host?ssl_keyfile={__file__}", "TLS cannot use"),
        ("unix://redis.sock", "no path"),
    ],
)
def test_invalid_url_raises_without_password(url, cause):
    with pytest.raises(sidefill.InputError, match=cause) as error:
        RedisUrl.from_string(url)
    assert "hunter2" not in str(error.value)
