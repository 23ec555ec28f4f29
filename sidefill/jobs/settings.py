"""The SIDEFILL_* variables. docs/options.md describes each."""

import base64
import re
from pathlib import Path
from typing import Any, Self

from pydantic import (
    Field,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from sidefill.ingest.limits import Limits
from sidefill.jobs.redis_url import RedisUrl
from sidefill.schemas.field_errors import convert_errors
from sidefill.storage.file_store import FileStore
from sidefill.system.machine import FIT_MEMORY_FRACTION, count_usable_cores, get_usable_memory

PREFIX = "SIDEFILL_"
SUB_PATH = re.compile(r"(/[\w~-][\w.~-]*)*/?", re.ASCII)
_DEFAULT_PORT = 8000
_API_RETRY_TIMEOUT = 1.5  # A request to a failing object store gets its 503 soon.
_MAX_PURGE_INTERVAL = 15
_BYTES_PER_CELL = 60  # at the peak of reading: about 30 in a long table, and 70 in a full matrix
_MIN_SIGNING_KEY_BYTES = 24  # Standard Webhooks specifies this minimum.
_HOST_AND_PORT = re.compile(r"([a-z0-9_.-]+|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?")


def _scale_with_memory(minimum: int, per_megabyte: float) -> Any:
    """Return a field whose default is `minimum`, or more on a machine with much memory."""
    return Field(
        default_factory=lambda: max(minimum, round(per_megabyte * get_usable_memory() / 1e6))
    )


class ServiceSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(default=_DEFAULT_PORT, ge=0, le=65535)
    data_dir: Path = Path("sidefill-data")
    redis_url: SecretStr | None = None
    workers: PositiveInt = Field(default_factory=lambda: min(count_usable_cores(), 8))
    worker_memory_mb: PositiveFloat = Field(
        default_factory=lambda: FIT_MEMORY_FRACTION * get_usable_memory() / 1e6
    )
    root_path: str = ""

    storage_url: str | None = None
    storage_uses_role: bool = False
    storage_timeout_seconds: float = Field(default=20, gt=0, le=86_400)
    cache_mb: PositiveFloat = 4000

    api_keys: SecretStr | None = None
    api_key: SecretStr | None = None
    allow_anonymous: bool = False
    allowed_hosts: str | None = None

    webhook_hosts: str = ""
    webhook_secret: SecretStr | None = Field(default=None, validate_default=True)

    max_upload_mb: PositiveFloat = _scale_with_memory(1000, 1 / 6)
    max_unpacked_mb: PositiveFloat = _scale_with_memory(2000, 1 / 6)
    max_json_depth: PositiveInt = 16
    max_json_values: PositiveInt = 30_000_000
    max_predicted_cells: PositiveInt = 2_000_000
    max_request_seconds: PositiveFloat = 120
    max_request_memory_mb: PositiveFloat = 1500
    max_lines: PositiveInt = 5_000_000
    max_table_cells: PositiveInt = _scale_with_memory(200_000_000, 1e6 / _BYTES_PER_CELL)
    max_job_memory_mb: PositiveFloat = _scale_with_memory(8000, FIT_MEMORY_FRACTION)
    max_run_seconds: PositiveFloat = 6 * 3600
    max_queued_jobs: PositiveInt = 1000

    lease_seconds: float = Field(default=15, ge=2)
    max_attempts: PositiveInt = 3
    checkpoint_seconds: PositiveFloat = 30
    retention_days: PositiveFloat | None = None
    temporary_upload_hours: PositiveFloat = 24
    sweep_seconds: PositiveFloat = 3600

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_service_link(cls, value: Any) -> Any:
        """Kubernetes sets SIDEFILL_PORT=tcp://… in every pod beside a service named sidefill."""
        return _DEFAULT_PORT if str(value).startswith(("tcp://", "udp://", "sctp://")) else value

    @field_validator("root_path")
    @classmethod
    def _validate_root_path(cls, value: str) -> str:
        if not SUB_PATH.fullmatch(value):
            raise ValueError("Expected a path such as /sidefill")
        return value

    @field_validator("webhook_hosts")
    @classmethod
    def _validate_webhook_hosts(cls, value: str) -> str:
        _parse_hosts(value)
        return value

    @field_validator("webhook_secret")
    @classmethod
    def _validate_webhook_secret(
        cls, value: SecretStr | None, info: ValidationInfo
    ) -> SecretStr | None:
        if value or _parse_hosts(info.data.get("webhook_hosts", "")):
            _parse_signing_keys(value)
        return value

    @classmethod
    def load(cls) -> Self:
        try:
            return cls()
        except ValidationError as error:
            details = [
                detail | {"loc": [f"{PREFIX}{detail['loc'][0]}".upper()]}
                for detail in error.errors()
            ]
            raise convert_errors(details) from None

    @property
    def limits(self) -> Limits:
        return Limits(
            unpacked_bytes=int(self.max_unpacked_mb * 1e6),
            entities=self.max_lines,
            cells=self.max_table_cells,
            json_depth=self.max_json_depth,
            json_values=self.max_json_values,
            predicted_cells=self.max_predicted_cells,
            request_seconds=self.max_request_seconds,
            request_bytes=1e6 * self.max_request_memory_mb,
        )

    @property
    def purge_interval(self) -> float:
        """The seconds between purges of expired records and of copies of deleted data."""
        return min(self.sweep_seconds / 4, _MAX_PURGE_INTERVAL)

    @property
    def allowed_webhook_hosts(self) -> set[tuple[str, int | None]]:
        """Pairs of host and port, where None allows every port."""
        return _parse_hosts(self.webhook_hosts)

    def get_signing_keys(self, owner: str) -> list[bytes]:
        """Return the webhook keys that are named for `owner`, or else the unnamed ones."""
        keys_by_owner = _parse_signing_keys(self.webhook_secret) if self.webhook_secret else {}
        return keys_by_owner.get(owner) or keys_by_owner.get("", [])

    def parse_redis_url(self) -> RedisUrl:
        return RedisUrl.from_string(self.redis_url.get_secret_value() if self.redis_url else "")

    def create_file_store(
        self, retry_timeout: float = _API_RETRY_TIMEOUT, *, use_cache: bool = True
    ) -> FileStore:
        if self.storage_url is None:
            return FileStore(self.data_dir)
        from sidefill.storage.s3 import S3Storage  # It imports obstore.

        bucket = S3Storage(
            self.storage_url,
            self.data_dir / "scratch",
            self.storage_uses_role,
            self.storage_timeout_seconds,
            retry_timeout,
        )
        return FileStore(self.data_dir, bucket, 1e6 * self.cache_mb if use_cache else 0)


def _parse_hosts(text: str) -> set[tuple[str, int | None]]:
    hosts = set()
    for entry in text.lower().replace(",", " ").split():
        if not (match := _HOST_AND_PORT.fullmatch(entry)):
            raise ValueError(f"Write HOST or HOST:PORT, such as example.org:8443, not {entry!r}")
        hosts.add((match[1].strip("[]"), int(match[2]) if match[2] else None))
    return hosts


def _parse_signing_keys(secrets: SecretStr | None) -> dict[str, list[bytes]]:
    """Parse comma-separated SECRET or NAME:SECRET entries. The unnamed keys are under ""."""
    keys_by_owner: dict[str, list[bytes]] = {}
    for entry in (secrets.get_secret_value() if secrets else "").split(","):
        owner, _, secret = entry.strip().rpartition(":")
        encoded = secret.removeprefix("whsec_")
        try:
            key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
        except ValueError:
            key = b""
        if len(key) < _MIN_SIGNING_KEY_BYTES:
            raise ValueError(
                f"Each webhook secret must be whsec_ and at least {_MIN_SIGNING_KEY_BYTES} bytes "
                "in base64. Generate one with: echo whsec_$(openssl rand -base64 32)"
            )
        keys_by_owner.setdefault(owner, []).append(key)
    return keys_by_owner
