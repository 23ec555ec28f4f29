"""Copy a data directory's files into a bucket."""

import shutil
from dataclasses import dataclass, field

from sidefill.errors import DamagedError, InputError
from sidefill.storage.file_store import FileStore, read_database_id
from sidefill.storage.keys import DATA_PREFIXES, DATABASE_ID_KEY, STORAGE_ID_KEY


@dataclass
class CopySummary:
    copied_count: int = 0
    existing_count: int = 0
    damaged_keys: list[str] = field(default_factory=list)  # These were not copied.


def copy_to_bucket(files: FileStore) -> CopySummary:
    source, bucket = files.local, files.bucket
    if bucket is None:
        raise InputError("Set SIDEFILL_STORAGE_URL to the bucket, such as s3://bucket/prefix.")
    if not source.get_storage_id():
        raise InputError(f"{files.root} is not a sidefill data directory. Set --data-dir.")
    files.attach_storage()
    bucket.check_access()
    database_id = read_database_id(source)
    if bucket.get_storage_id() and len({database_id, read_database_id(bucket)} - {""}) > 1:
        raise InputError(
            "The bucket is used with another Redis, whose garbage collector would delete these "
            "files. Choose another prefix in SIDEFILL_STORAGE_URL."
        )
    summary = CopySummary()
    for prefix in DATA_PREFIXES:
        existing_sizes = {item.key: item.size for item in bucket.list_objects(prefix)}
        for key, size, _ in source.list_objects(prefix):
            if existing_sizes.get(key) == size:
                summary.existing_count += 1
                continue
            try:
                with FileStore(files.root).open_verified(key) as file:
                    bucket.put_object(key, lambda copy: shutil.copyfileobj(file, copy))
                summary.copied_count += 1
            except FileNotFoundError:  # It was deleted after the listing.
                continue
            except DamagedError:
                summary.damaged_keys.append(key)
    if database_id:
        bucket.put_object(DATABASE_ID_KEY, lambda file: file.write(database_id.encode()))
    # The storage id is copied last, since with it workers treat the bucket as the directory.
    if not bucket.get_storage_id():
        bucket.put_object(STORAGE_ID_KEY, lambda file: file.write(source.get_storage_id().encode()))
    return summary
