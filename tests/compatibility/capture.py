"""Capture a fixture: the files, records and pickles that this code stores, and its responses.

Run `python -m tests.compatibility.capture OUTPUT_DIRECTORY` once for each release.
"""

import json
import pickle
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import redis
from scipy import sparse

import sidefill
from harness.jobs import ENDLESS, expect_json, is_sampling, wait_for_success
from harness.processes import Service, wait_until
from sidefill.sklearn import Imputer
from tests.compatibility.archives import list_json_keys, read_members, write_members

SHORT_FIT = {"chains": 2, "draws": 10, "warmup": 30, "seed": 1}
DATASET_HEADERS = {"Content-Type": "application/vnd.sidefill.dataset"}
QUERIES = [
    "result",
    "coefficients?row_limit=2",
    "completed?row_limit=3",
    "fitted?row_offset=12",
    "suspects",
    "top?row=line02",
    "ranking?over=a&limit=4",
    "imputations?count=2&row_limit=2",
]


class Case(NamedTuple):
    y: pd.DataFrame
    x: pd.DataFrame
    options: dict
    reading: dict = {}
    z: pd.DataFrame | None = None


def build_cases():
    """Return small inputs that together produce every stored key."""
    rng = np.random.default_rng(0)
    row_ids = pd.Index([f"line{number:02}" for number in range(1, 15)], name="id")
    x = pd.DataFrame({"vigour": rng.normal(size=14).round(2)}, row_ids)
    z = pd.DataFrame({"soil": list("ccsss")}, pd.Index(list("abcde"), name="site"))
    y = pd.DataFrame(x.to_numpy() + rng.normal(5, 0.3, (14, 5)), row_ids, z.index.tolist())
    y = y.round(2).mask(rng.random(y.shape) < 0.15)
    y.iloc[-2:] = np.nan
    long = y.stack().dropna().rename("value").rename_axis(["id", "site"]).reset_index()

    grades = ["low", "medium", "high"]
    mixed = y.assign(
        b=100 * y.b,
        c=(y.c > 5).where(y.c.notna()) * 1.0,
        d=pd.cut(y.d, [0, 4.5, 5.3, 9], labels=grades),
        e=y.e.round(),
    )
    families = dict(
        zip("abcde", ["gaussian", "positive", "binary", "ordinal", "count"], strict=True)
    )

    censored = pd.concat([long, long[:9].assign(value=long.value[:9] + 0.1)], ignore_index=True)
    censored.loc[20, "value"] = 500
    censored["value"] = censored.value.astype(object).mask(censored.value < 4, "<4")
    censored["weight"] = rng.choice([1, 2], len(censored))

    summed = y.fillna({"a": 4.4, "b": 5.2}).eval("e = a + b").round(2)
    summed.iloc[0, 1] = np.nan

    trial = pd.concat([long, long], ignore_index=True)
    plot = trial.groupby("site").cumcount()
    trial = trial.assign(
        rep=trial.index // len(long), row=plot // 4, col=plot % 4, area=1 + plot % 3
    )
    trial["count"] = rng.poisson(trial.pop("value") * trial.area)
    trial["count"] = trial["count"].mask(trial.index % 25 == 3)

    categorical = y.assign(e=np.where(y.e > 5, "tall", np.where(y.a > 4, "bushy", "low")))
    categorical.iloc[[1, -2, -1], -1] = np.nan
    similarity = np.exp(-np.square(x.to_numpy() - x.to_numpy().T)).round(3)

    return {
        "bilinear": Case(y, x, {"model": "bilinear", "bounds": [0, 7]}, z=z),
        "sparse": Case(y, x.assign(height=np.arange(14) % 3), {"rank": 2}),
        "similarity": Case(y, pd.DataFrame(similarity, row_ids, row_ids.tolist()), {}),
        "families": Case(
            mixed,
            x,
            {"covariates": "kernel", "rank": 2, "family": families},
            {"levels": {"d": grades}},
        ),
        "censored": Case(
            censored.set_index("id"),
            x,
            {"rank": 2, "censoring": {"below": 3.5}},
            {"y_columns": ["id", "site", "value"], "y_weights": "weight"},
        ),
        "sums": Case(summed, x, {"gaps": "low", "bounds": {"c": [0, None]}, "rank": 2}),
        "trial": Case(
            trial.set_index("id"),
            x,
            {"rank": 2, "censoring": {"above": 25}},
            {"roles": {"id": "row", "site": "column"}, "exposure": "area"},
        ),
        "mixture": Case(categorical, x, {"model": "mixture"}),
        "categorical": Case(categorical, x, {"model": "latent", "rank": 2}),
    }


def upload_dataset(http, case):
    tables = {"y": case.y, "x": case.x, "z": case.z}
    files = {name: table.to_csv() for name, table in tables.items() if table is not None}
    response = http.post("/v1/datasets", files=files, data={"reading": json.dumps(case.reading)})
    return expect_json(response, 201)["id"]


def upload_sparse_copy(service, dataset_id):
    """The reader keeps X sparse only above 10 million cells, so convert the stored file."""
    path = service.data_dir / "datasets" / f"{dataset_id}.npz"
    metadata, arrays = read_members(path.read_bytes())
    x = sparse.csr_array(arrays.pop("x"))
    arrays |= {"x/data": x.data, "x/indices": x.indices, "x/indptr": x.indptr}
    content = write_members(metadata, arrays)
    return expect_json(
        service.http.post("/v1/datasets", content=content, headers=DATASET_HEADERS), 201
    )["id"]


def submit_job(http, dataset_id, options, **fields):
    body = {"dataset_id": dataset_id, "options": options} | fields
    return f"/v1/jobs/{expect_json(http.post('/v1/jobs', json=body), 202)['id']}"


def build_requests(dataset_id, job_path, case):
    covariates = case.x.iloc[0].tolist()
    prediction = {"rows": ["new"], "columns": ["d"], "new_rows": {"new": covariates}}
    prediction["observed"] = {"new": {"a": 6}}
    if "exposure" in case.reading:
        prediction["context"] = {"area": [2]}
    first, second = ({"rows": [row_id], "columns": ["a"]} for row_id in ("line13", "line14"))
    return [
        ["GET", f"/v1/datasets/{dataset_id}", None],
        ["GET", job_path, None],
        *(["GET", f"{job_path}/{query}", None] for query in QUERIES),
        ["POST", f"{job_path}/predictions", prediction],
        ["POST", f"{job_path}/contrasts", {"first": first, "second": second}],
    ]


def fit_cases(service):
    """Fit each case, update the last, and return the requests to record."""
    http, requests = service.http, []
    for name, case in build_cases().items():
        dataset_id = upload_dataset(http, case)
        if name == "sparse":
            dataset_id = upload_sparse_copy(service, dataset_id)
        job_path = wait_for_success(http, submit_job(http, dataset_id, case.options | SHORT_FIT))
        requests += build_requests(dataset_id, job_path, case)
    files = {"y": "row,column,value\nline13,a,5.1\n"}
    dataset_id = expect_json(
        http.post(f"/v1/datasets/{dataset_id}/observations", files=files), 201
    )["id"]
    update = submit_job(http, dataset_id, SHORT_FIT, start_from=job_path.rpartition("/")[2])
    return requests + build_requests(dataset_id, wait_for_success(http, update), case)


def capture_service(output_directory, service):
    http, requests = service.http, fit_cases(service)
    for request in requests:
        method, path, body = request
        request.append(expect_json(http.request(method, path, json=body)))
    # Occupy the only worker, so that the next job stays queued.
    dataset_id = requests[0][3]["id"]
    running_job = submit_job(http, dataset_id, ENDLESS)
    wait_until(lambda: is_sampling(http, running_job))
    queued_job = submit_job(http, dataset_id, SHORT_FIT | {"rank": 2})
    worker = service.get_component("worker")
    client = redis.Redis.from_url(worker.environ()["SIDEFILL_REDIS_URL"], decode_responses=True)
    for process in (worker, *worker.children(recursive=True)):
        process.suspend()
    expect_json(http.post(f"{running_job}/cancel"))
    write_json_list(output_directory / "records.json", list(dump_records(client)))
    answers = {"queued": queued_job, "requests": requests}
    (output_directory / "answers.json").write_text(json.dumps(answers))
    for kind in ("datasets", "results"):
        shutil.copytree(service.data_dir / kind, output_directory / "data" / kind)


def capture_pickles(output_directory):
    """Pickle one object of each public class. The first result file has the same fit."""
    result = sidefill.Result.load(min(output_directory.glob("data/results/*")))
    result._repr_html_()  # fills the cached properties
    frame = build_cases()["categorical"].y
    imputer = Imputer(options=SHORT_FIT | {"rank": 2}, sample_posterior=True).fit(frame)
    imputer_pickle = pickle.dumps(imputer)
    imputed = pickle.loads(imputer_pickle).transform(frame)  # leaves the generator's state as it is
    other_objects = {
        "patterns": result.patterns(),
        "summary": result.summary(),
        "contrast": result.contrasts(
            {"rows": "line01", "columns": "a"}, {"rows": "line02", "columns": "a"}
        ),
        "unfitted_imputer": Imputer(statistic="median"),
        "error": sidefill.InputError("y is empty.", problem="empty"),
    }
    objects = [result], result.fitted(), (imputer, frame, imputed), other_objects
    (output_directory / "objects.pickle").write_bytes(pickle.dumps(objects))


def dump_records(client):
    """Yield the commands that restore the records, except those that a service creates at start."""
    for key in sorted(client.scan_iter("sidefill:*")):
        if re.search("kombu|worker|reaper|reports|store-id", key):
            continue
        match client.type(key):
            case "hash":
                yield [
                    "HSET",
                    key,
                    *(item for pair in client.hgetall(key).items() for item in pair),
                ]
            case "set":
                yield ["SADD", key, *client.smembers(key)]
            case "zset":
                members = client.zrange(key, 0, -1, withscores=True)
                yield ["ZADD", key, *(item for name, score in members for item in (score, name))]
            case "string":
                yield ["SET", key, client.get(key)]


def write_json_list(path, items):
    path.write_text("[\n" + ",\n".join(map(json.dumps, items)) + "\n]\n")


def capture_fixture(output_directory):
    output_directory.mkdir()
    with tempfile.TemporaryDirectory() as directory, Service(directory) as service:
        capture_service(output_directory, service)
    capture_pickles(output_directory)
    write_json_list(output_directory / "json_keys.json", list_json_keys())


if __name__ == "__main__":
    capture_fixture(Path(sys.argv[1]))
