"""Object keys. sidefill generates every part of a key, and none comes from a user."""

import secrets

DATA_PREFIXES = ("datasets", "results", "checkpoints")
STORAGE_ID_KEY = "directory-id"  # Identifies a directory or a bucket, and any copy of it.
DATABASE_ID_KEY = "store-id"  # Identifies the Redis database that has these files' records.


def generate_id() -> str:
    return secrets.token_hex(12)


def get_dataset_key(dataset_id: str) -> str:
    return f"datasets/{dataset_id}.npz"


def get_result_key(job_id: str, attempt: int | str) -> str:
    """Each attempt has its own key, so a stale attempt cannot overwrite the accepted result."""
    return f"results/{job_id}.{attempt}.npz"


def get_checkpoint_key(job_id: str) -> str:
    """All attempts share one key, since every checkpoint leads to the same result."""
    return f"checkpoints/{job_id}.npz"
