"""Configure obstore's S3 client from the environment, and translate its errors."""

import os
import re
from datetime import timedelta
from functools import cache
from typing import Any

from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError
from obstore.store import S3Store

from sidefill.errors import InputError
from sidefill.storage.backend import (
    ObjectStoreError,
    PermanentObjectStoreError,
    TransientObjectStoreError,
)

_STORAGE_URL = re.compile(r"s3://([a-z0-9][a-z0-9._-]+)((?:/[\w=-][\w.=-]*)*)/?", re.ASCII)
_ENDPOINT_URL = re.compile(r"https?://[\w.:\[\]-]+(/[\w./-]*)?", re.ASCII)
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_TRANSIENT_CLIENT_STATUSES = (408, 409, 429)


@cache
def get_s3_client(url: str, uses_role: bool, read_timeout: float, retry_timeout: float) -> S3Store:
    if not (match := _STORAGE_URL.fullmatch(url)):
        raise InputError("SIDEFILL_STORAGE_URL must be a URL such as s3://bucket/prefix.")
    bucket, prefix = match[1], match[2].lstrip("/")
    _unset_empty_variables()
    # Some stores have no bulk delete.
    config: Any = {"disable_bulk_delete": True} | _read_credentials(uses_role)
    endpoint = next(filter(None, map(os.environ.get, _ENDPOINT_VARIABLES)), "")
    if endpoint and not _ENDPOINT_URL.fullmatch(endpoint):
        raise InputError("AWS_ENDPOINT_URL must be a URL such as https://s3.example.org.")
    try:
        return S3Store(
            bucket,
            prefix=prefix or None,
            config=config,
            client_options={
                "allow_http": endpoint.startswith("http://"),
                "read_timeout": timedelta(seconds=read_timeout),
                "timeout": timedelta(days=1),  # It covers a whole transfer, which may be large.
            },
            retry_config={
                "backoff": {"max_backoff": timedelta(seconds=retry_timeout / 4)},
                "max_retries": 100,
                "retry_timeout": timedelta(seconds=retry_timeout),
            },
        )
    except (BaseError, ValueError) as error:
        raise InputError(f"The AWS_* variables are invalid: {_get_first_line(error)}") from None


def translate_error(error: BaseError) -> ObjectStoreError:
    """Omit obstore's message, which names the endpoint and may quote a signature."""
    if isinstance(error, PermissionDeniedError | UnauthenticatedError):
        return PermanentObjectStoreError("rejects the credentials, or denies access to the bucket")
    summary = _get_first_line(error)
    if status_match := re.search(r"status code: (\d{3})", summary):
        status = int(status_match[1])
        code_match = re.search(r"<Code>(\w+)</Code>", str(error))
        cause = f"returned {status}" + (f" {code_match[1]}" if code_match else "")
        if status >= 500 or status in _TRANSIENT_CLIENT_STATUSES or "Timeout" in cause:
            return TransientObjectStoreError(cause)
        return PermanentObjectStoreError(cause)
    if "redirect" in summary:
        return PermanentObjectStoreError("has the bucket in another region. Set AWS_REGION")
    if "certificate" in str(error).lower():
        return PermanentObjectStoreError("has a TLS certificate that cannot be verified")
    return TransientObjectStoreError("does not respond")


def _unset_empty_variables() -> None:
    """obstore reads the environment itself, and would use "" as a region, endpoint or token."""
    for name, value in list(os.environ.items()):
        if name.startswith("AWS_") and not value.strip():
            os.environ.pop(name, None)


def _read_credentials(uses_role: bool) -> dict[str, str]:
    names = ("access_key_id", "secret_access_key")
    credentials = {name: os.environ.get(f"AWS_{name.upper()}", "") for name in names}
    if all(credentials.values()):
        return credentials
    if uses_role:  # Without credentials, obstore queries the cloud's metadata endpoint.
        return {}
    raise InputError(
        "SIDEFILL_STORAGE_URL requires AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. To use this "
        "machine's cloud role instead, set SIDEFILL_STORAGE_USES_ROLE to true."
    )


def _get_first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
