"""Authenticate by API key. With no keys configured, accept only local hosts and origins."""

import hashlib
import hmac
import ipaddress
import re

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

from sidefill.errors import InputError
from sidefill.jobs.settings import ServiceSettings

_ANONYMOUS_OWNER = "local"
_KEY_ENTRY = re.compile(r"(?:(?P<owner>[\w-]{1,40}):)?(?P<key>[!-9;-~]+)", re.ASCII)


class AccessPolicy:
    def __init__(self, settings: ServiceSettings) -> None:
        self._settings = settings
        self._owners = [
            _parse_key_entry(entry)
            for secret in filter(None, (settings.api_keys, settings.api_key))
            for entry in secret.get_secret_value().split(",")
        ]

    def require_safe_address(self, address: str) -> None:
        if not (self._owners or self._settings.allow_anonymous or _is_loopback(address)):
            raise InputError(
                f"Listening on {address} requires authentication. Set SIDEFILL_API_KEYS, or "
                "SIDEFILL_ALLOW_ANONYMOUS=true if a proxy or firewall protects the port."
            )

    def authenticate_key(self, key: str | None) -> str:
        """Return the key's owner."""
        if not self._owners:
            return _ANONYMOUS_OWNER
        # Digests have one length, and all are compared, so the time does not depend on the key.
        digest = _hash_key(key or "")
        owners = [owner for known, owner in self._owners if hmac.compare_digest(known, digest)]
        if not owners:
            cause = "The API key is not valid." if key else "This service needs an API key."
            detail = f"{cause} Send it as the header Authorization: Bearer KEY."
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
        return owners[0]

    def find_origin_error(self, headers: Headers) -> str | None:
        """With no keys, any site could call the API through a browser, or by DNS rebinding."""
        if self._owners:
            return None
        host = headers.get("host", "").lower()
        if not self._is_allowed_host(re.sub(r":\d+$", "", host).strip("[]")):
            return "This Host is not allowed. Use localhost, or add it to SIDEFILL_ALLOWED_HOSTS."
        own_origins = f"http://{host}", f"https://{host}"
        if headers.get("origin", own_origins[0]).lower() not in own_origins:
            return (
                "A request from another Origin is not allowed unless the service has API keys. A "
                "proxy must forward Host, including the port."
            )
        return None

    def _is_allowed_host(self, hostname: str) -> bool:
        if (allowed_hosts := self._settings.allowed_hosts) is None:
            return self._settings.allow_anonymous or _is_loopback(hostname)
        return _is_loopback(hostname) or hostname in re.findall(r"[^,\s]+", allowed_hosts.lower())


def _parse_key_entry(entry: str) -> tuple[bytes, str]:
    """Return the key's digest and its owner."""
    if not (match := _KEY_ENTRY.fullmatch(entry.strip())):
        raise InputError(
            "SIDEFILL_API_KEYS must be a comma-separated list of KEY or NAME:KEY, in ASCII with "
            "no spaces."
        )
    digest = _hash_key(match["key"])
    return digest, match["owner"] or f"key.{digest.hex()[:32]}"


def _hash_key(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
