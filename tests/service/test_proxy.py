"""The page, the SDK and the stream through a real nginx, set up as docs/operating.md says."""

import re
import shutil

import httpx
import pytest
from playwright.sync_api import expect

import sidefill
from harness.jobs import ENDLESS, ROOT, expect_json, make_dataset_body
from harness.processes import Process, find_free_port, is_responding, wait_until
from sidefill.example import simulate_trial
from tests.support.browser import open_browser_page

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
needs_nginx = pytest.mark.skipif(not NGINX, reason="nginx is not installed")


@pytest.fixture(scope="module")
def url(service, tmp_path_factory):
    directory, port = tmp_path_factory.mktemp("nginx"), find_free_port()
    [location] = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/operating.md").read_text(), re.S)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (directory / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}\nhttp { access_log off;"
        + "".join(f"{kind}_temp_path {kind};" for kind in kinds)
        + f"server {{ listen 127.0.0.1:{port};"
        + location.replace("http://127.0.0.1:8000", service.url)
        + "} }"
    )
    with Process([NGINX, "-p", directory, "-c", "nginx.conf", "-e", "stderr"], directory / "log"):
        wait_until(lambda: is_responding(f"http://127.0.0.1:{port}/sidefill/readyz"))
        yield f"http://127.0.0.1:{port}/sidefill"


@needs_nginx
def test_sdk_links_and_locations_work_behind_proxy(url):
    with sidefill.Client(url) as client:
        job = client.submit(*simulate_trial()[:3], draws=20)
        assert job.result().diagnostics.draws == 20
        links = job.info().links
    with httpx.Client(
        base_url=url.removesuffix("/sidefill"), follow_redirects=True, timeout=120
    ) as http:
        assert http.get(links["report"]).status_code == 200
        response = http.post("/sidefill/v1/datasets", json=make_dataset_body())
        assert expect_json(http.get(response.headers["location"])) == expect_json(response, 201)
        assert expect_json(http.get("/sidefill/v1/jobs/?limit=1"))["items"][0]["id"] == job.id
        assert expect_json(http.get("/sidefill/openapi.json"))["servers"] == [{"url": "/sidefill"}]


@needs_nginx
def test_events_are_not_buffered_by_proxy(url):
    with sidefill.Client(url) as client:
        job = client.submit(*simulate_trial()[:3], **ENDLESS)
        try:
            with httpx.stream("GET", f"{url}/v1/jobs/{job.id}/events", timeout=60) as stream:
                assert next(stream.iter_lines()).startswith("data: ")
        finally:
            job.cancel()


@needs_nginx
def test_page_and_docs_work_behind_proxy(url, tmp_path):
    simulate_trial()[0].to_csv(tmp_path / "yields.csv")
    with open_browser_page() as page:
        responses = []
        page.context.on("response", responses.append)
        page.goto(url)
        page.set_input_files("[name=y]", tmp_path / "yields.csv")
        page.get_by_label("Name (optional)").fill("<b>Spring</b>")
        page.get_by_role("button", name="Start the fit").click()
        with page.expect_download(timeout=60_000) as download:
            page.get_by_role("link", name="Completed table").click(timeout=60_000)
        assert download.value.path().read_text().startswith("id,site01")

        page.get_by_role("link", name="API").click()
        page.get_by_text("/healthz").click()
        page.get_by_role("button", name="Try it out").click()
        page.get_by_role("button", name="Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text('"ok"')
        assert all(response.url.startswith(url) for response in responses)


def test_root_path_works_with_stripped_and_unstripped_prefix(guarded):
    for prefix in ("", "/tools/fill"):
        response = guarded.http.post(f"{prefix}/v1/datasets", json=make_dataset_body())
        info = expect_json(response, 201)
        assert response.headers["location"] == f"/tools/fill/v1/datasets/{info['id']}"
        assert expect_json(guarded.http.get(response.headers["location"])) == info


def test_invalid_forwarded_prefix_is_ignored(http):
    for prefix in ("//other.test", "/..", "https://other.test", "/a b"):
        assert "servers" not in expect_json(
            http.get("/openapi.json", headers={"X-Forwarded-Prefix": prefix})
        )
