"""The one file format: an uncompressed zip of `meta.json` and `.npy` arrays, with no pickle."""

import errno
import io
import json
import mmap
import struct
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from sidefill.errors import InputError
from sidefill.system.npy import view_npy

if TYPE_CHECKING:  # It imports scipy, which the launcher does not need.
    from sidefill.core.arrays import Array

FORMAT = 4  # of records and of files
HEADER_KEYS = ("format", "kind", "members")  # which `write` adds to the metadata
COPIED_BYTES = 2**24  # larger arrays stay views of the file
_METADATA_NAME = "meta.json"
_ZIP_HEADER, _EXTRA_HEADER = struct.Struct("<26xHH"), struct.Struct("<HH")
_ALIGNMENT, _PADDING_ID = 64, 0xCAFE  # Readers skip an extra field whose id they do not know.


def write(
    file: IO[bytes], kind: str, metadata: dict[str, Any], arrays: Mapping[str, Array]
) -> None:
    # A bare ZipInfo has a fixed date, so that equal contents give equal bytes.
    with zipfile.ZipFile(file, "w") as archive:
        header = {"format": FORMAT, "kind": kind} | metadata | {"members": list(arrays)}
        archive.writestr(zipfile.ZipInfo(_METADATA_NAME), json.dumps(header))
        for name, array in arrays.items():
            info = zipfile.ZipInfo(f"{name}.npy")
            if array.nbytes > COPIED_BYTES:
                info.CRC = 0  # which `FileHeader` needs, and `open` resets
                info.extra = _build_padding(archive.start_dir + len(info.FileHeader(zip64=True)))
            with archive.open(info, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def _build_padding(data_offset: int) -> bytes:
    """Return an extra field that aligns a member's data. numpy often copies an unaligned array."""
    size = -(data_offset + _EXTRA_HEADER.size) % _ALIGNMENT
    return _EXTRA_HEADER.pack(_PADDING_ID, size) + bytes(size)


def read(
    source: Path | bytes | IO[bytes], kind: str, *, lazy: bool = False
) -> tuple[dict[str, Any], dict[str, Array]]:
    """With `lazy`, large arrays are mapped rather than read, so call `verify_checksums` first."""
    source = io.BytesIO(source) if isinstance(source, bytes) else source
    with (
        source.open("rb") if isinstance(source, Path) else nullcontext(source) as file,
        translate_errors(kind),
    ):
        archive, metadata = _open_zip(file)
        if (version := int(metadata["format"])) > FORMAT:
            raise InputError(
                f"This file has format {version}. Upgrade sidefill to open it.", problem="newer"
            )
        if metadata["kind"] != kind:
            raise InputError(f"This file holds a sidefill {metadata['kind']}, not a {kind}.")
        return metadata, {
            member.filename.removesuffix(".npy"): _read_array(archive, file, member, lazy)
            for member in archive.infolist()
            if member.filename != _METADATA_NAME
        }


def verify_checksums(file: IO[bytes]) -> None:
    """Check every member against its checksum, in chunks."""
    with translate_errors("data"):
        if name := _open_zip(file)[0].testzip():
            raise ValueError(f"{name} does not match its checksum")


@contextmanager
def translate_errors(kind: str) -> Iterator[None]:
    """Raise `InputError` for whatever zipfile, numpy or a decoder raises on a corrupt file."""
    try:
        yield
    except InputError, MemoryError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.EIO, errno.ESTALE, errno.ENOMEM):
            raise  # a hardware or system error, so the file may be intact
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"This is not a whole sidefill {kind} file: {cause}.") from error


def _open_zip(file: IO[bytes]) -> tuple[zipfile.ZipFile, dict[str, Any]]:
    """A zip's directory has no checksum, so damage there can silently hide members."""
    archive, ends, starts = zipfile.ZipFile(file), [0], []
    for member in sorted(archive.infolist(), key=lambda member: member.header_offset):
        if member.compress_type != zipfile.ZIP_STORED or member.compress_size != member.file_size:
            raise ValueError("it is compressed")
        starts.append(member.header_offset)
        ends.append(_find_data_offset(file, member) + member.file_size)
    if (paddings := np.subtract([*starts, archive.start_dir], ends)).min() < 0:
        raise ValueError("it is shorter than its contents")
    metadata = json.loads(archive.read(_METADATA_NAME))
    missing = {f"{key}.npy" for key in metadata.get("members", ())} - {*archive.namelist()}
    if missing:
        raise KeyError(min(missing).removesuffix(".npy"))
    if paddings.max() >= _ZIP_HEADER.size:
        raise ValueError("some of its members are missing")
    return archive, metadata


def _find_data_offset(file: IO[bytes], member: zipfile.ZipInfo) -> int:
    file.seek(member.header_offset)
    return sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))) + file.tell()


def _read_array(
    archive: zipfile.ZipFile, file: IO[bytes], member: zipfile.ZipInfo, lazy: bool
) -> Array:
    if not lazy or member.file_size <= COPIED_BYTES:
        return view_npy(archive.read(member))
    mapped = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return view_npy(mapped[(start := _find_data_offset(file, member)) : start + member.file_size])
