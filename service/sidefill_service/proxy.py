"""Serve under a proxy's path prefix, whether or not the proxy strips it."""

from starlette.datastructures import Headers
from starlette.types import Scope

from sidefill.jobs.settings import SUB_PATH


def apply_root_path(scope: Scope, configured_prefix: str) -> Scope:
    """Set `root_path`, and make `path` start with it, as ASGI specifies.

    X-Forwarded-Prefix needs no trust, since it changes only its sender's responses.
    """
    header = Headers(scope=scope).get("x-forwarded-prefix", "")
    prefix = (configured_prefix or (header if SUB_PATH.fullmatch(header) else "")).rstrip("/")
    path = scope["path"]
    is_stripped = path.startswith(("/v1/jobs", "/v1/datasets")) or not path.startswith(f"{prefix}/")
    return {**scope, "root_path": prefix, "path": prefix + path if is_stripped else path}
