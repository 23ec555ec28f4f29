"""A damaged file raises an error, and is never partly loaded."""

import io
import zipfile

import numpy as np
import pytest

import sidefill
from harness.jobs import ROOT
from sidefill.serialization import archive
from sidefill.serialization.fit_codec import load_fit, save_fit
from sidefill.storage.file_store import FileStore

RESULTS = sorted((ROOT / "tests" / "compatibility").glob("format*/data/results/*.npz"))
SMALLEST_RESULTS = {
    path.parents[2].name: path for path in sorted(RESULTS, key=lambda path: -path.stat().st_size)
}


def serialize_fit(fit):
    save_fit(fit, file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("release", ["format1", "format2_released"])
@pytest.mark.slow
def test_damaged_central_directory_raises_or_is_harmless(release):
    """Only the zip's central directory has no checksum."""
    data, rng = SMALLEST_RESULTS[release].read_bytes(), np.random.default_rng(0)
    expected_keys, start = (
        archive.read(data, "result")[1].keys(),
        zipfile.ZipFile(io.BytesIO(data)).start_dir,
    )
    entries = [
        index for index in range(start, len(data)) if data[index : index + 4] == b"PK\x01\x02"
    ]
    # A damaged length may hide the later entries.
    lengths = [index + offset for index in entries for offset in (29, 31, 33)]
    for index in [*lengths, *rng.integers(start, len(data), 300)]:
        damaged = data[:index] + bytes([data[index] ^ 1 << rng.integers(8)]) + data[index + 1 :]
        try:
            assert archive.read(damaged, "result")[1].keys() == expected_keys
        except sidefill.InputError as error:
            assert "not a whole" in str(error)


@pytest.mark.parametrize("is_current", [False, True])
def test_missing_member_raises(is_current):
    data = SMALLEST_RESULTS["format2_released"].read_bytes()
    source = zipfile.ZipFile(io.BytesIO(serialize_fit(load_fit(data)) if is_current else data))
    for missing_name in source.namelist() if is_current else ("sigma.npy", "singular_values.npy"):
        with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
            for name in set(source.namelist()) - {missing_name}:
                copy.writestr(name, source.read(name))
        with pytest.raises(sidefill.InputError, match="not a whole sidefill result"):
            load_fit(file)


def test_large_file_is_verified_once_until_modified(tmp_path, monkeypatch):
    (files := FileStore(tmp_path)).initialize_storage()
    key, checks, verify = "results/a.1.npz", [], archive.verify_checksums
    files.backend.put_object(
        key, lambda file: archive.write(file, "result", {}, {"a": np.ones(2**22)})
    )
    monkeypatch.setattr(archive, "verify_checksums", lambda file: checks.append(verify(file)))
    for _ in range(3):
        with FileStore(tmp_path).open_verified(key):
            assert len(checks) == 1
    with (tmp_path / key).open("r+b") as file:
        file.seek(2**24)
        file.write(bytes(4096))
    with pytest.raises(sidefill.ServiceError, match="damaged"), files.open_verified(key):
        pass
