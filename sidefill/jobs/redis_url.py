"""Parse and validate SIDEFILL_REDIS_URL, for both the repository's connection and Celery's."""

import inspect
import re
import ssl
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit

import redis
import redis.asyncio
from redis.connection import URL_QUERY_ARGUMENT_PARSERS, parse_url

from sidefill.errors import InputError

REDIS_TIMEOUT = 2.0
_CONNECTION_CLASS_NAMES = {
    "redis": "Connection",
    "rediss": "SSLConnection",
    "unix": "UnixDomainSocketConnection",
}
# A URL that is shared with another program may have these options, which sidefill sets itself.
_IGNORED_OPTIONS = {
    *("connection_class", "max_connections", "timeout", "retry_on_timeout", "retry_on_error"),
    *("decode_responses", "encoding", "encoding_errors", "legacy_responses"),
}
_STRING_OPTIONS = {
    *("host", "port", "path", "username", "password"),
    *("client_name", "lib_name", "lib_version"),
}
_PATH_OPTIONS = ("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile")
_INVALID_HOST = "an invalid host or port. Percent-encode any of / ? # [ ] in a password"


class RedisUrl(NamedTuple):
    scheme: str
    options: dict[str, Any]  # Keyword arguments for redis-py's connection classes.

    @classmethod
    def from_string(cls, url: str) -> Self:
        scheme = url.partition("://")[0].lower()
        if scheme not in _CONNECTION_CLASS_NAMES:
            raise InputError(
                "Set SIDEFILL_REDIS_URL to a redis://, rediss:// or unix:// URL, or run "
                "`sidefill serve` without it to use the embedded broker."
            )
        options = {"db": 0, "socket_timeout": REDIS_TIMEOUT}
        options |= {"socket_connect_timeout": REDIS_TIMEOUT} | _parse_options(scheme, url)
        if scheme == "rediss":
            options |= _resolve_tls_verification(options)
        parsed = cls(scheme, options)
        parsed._validate_options()
        return parsed

    def __repr__(self) -> str:
        """Omit the password."""
        options = {"host": "localhost", "port": 6379} | self.options
        return str(options.get("path") or f"{options['host']}:{options['port']}/{options['db']}")

    def get_connection_class(self, *, asynchronous: bool) -> Any:
        module = redis.asyncio if asynchronous else redis
        return getattr(module, _CONNECTION_CLASS_NAMES[self.scheme])

    def _validate_options(self) -> None:
        for asynchronous in (False, True):
            connection_class = self.get_connection_class(asynchronous=asynchronous)
            signatures = map(inspect.signature, connection_class.__mro__)
            parameters = {name for signature in signatures for name in signature.parameters}
            for name in self.options:
                if name not in parameters or not _is_url_option(name):
                    raise _build_error(f"the option {name}, which {self.scheme}:// does not take")
            try:
                connection_class(**self.options)
            except (redis.RedisError, TypeError, ValueError) as error:
                raise _build_error(f"an invalid option: {str(error).rstrip('.')}") from None
        for name in _PATH_OPTIONS:
            if name in self.options and not Path(self.options[name]).exists():
                raise _build_error(f"{name}={self.options[name]}, which does not exist")
        if self.scheme == "rediss":
            _validate_certificates(self.options)


def _parse_options(scheme: str, url: str) -> dict[str, Any]:
    try:
        parts, options = urlsplit(url), parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError as error:
        # The original message may quote part of the password.
        match = re.match(r"Invalid value for ('\w+')", str(error))
        raise _build_error(f"an invalid value for {match[1]}" if match else _INVALID_HOST) from None
    # An unescaped delimiter in a password moves the "@" out of the URL's authority.
    query_names = "".join(item.partition("=")[0] for item in parts.query.split("&"))
    database_path = "" if scheme == "unix" else parts.path
    if "@" in database_path + query_names + parts.fragment:
        raise _build_error(_INVALID_HOST)
    if not re.fullmatch(r"(/+\d*/*)?", database_path):
        raise _build_error("a path that is not a database number")
    if scheme == "unix" and "path" not in options:
        raise _build_error("no path. Write unix:///path/to/redis.sock")
    return {name: value for name, value in options.items() if name not in _IGNORED_OPTIONS}


def _is_url_option(name: str) -> bool:
    """A connection's other parameters take objects, which a URL cannot express."""
    return name in URL_QUERY_ARGUMENT_PARSERS or name in _STRING_OPTIONS or name.startswith("ssl_")


def _resolve_tls_verification(options: dict[str, Any]) -> dict[str, Any]:
    """Accept Celery's spelling, such as CERT_NONE for redis-py's none."""
    mode = options.get("ssl_cert_reqs", "required").lower().removeprefix("cert_")
    check_hostname = options.get("ssl_check_hostname", True) and mode != "none"
    return {"ssl_cert_reqs": mode, "ssl_check_hostname": check_hostname}


def _validate_certificates(options: dict[str, Any]) -> None:
    ca_file, ca_directory, certificate_file, key_file = map(options.get, _PATH_OPTIONS)
    context, option_names = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), "ssl_ca_certs"
    try:
        if ca_file or ca_directory:
            context.load_verify_locations(ca_file, ca_directory)
        option_names = "ssl_certfile and ssl_keyfile"
        if certificate_file or key_file:
            password = options.get("ssl_password") or ""
            context.load_cert_chain(certificate_file or "", key_file, password)
    except OSError as error:
        raise _build_error(f"{option_names} that TLS cannot use: {error.strerror}") from None


def _build_error(defect: str) -> InputError:
    return InputError(f"SIDEFILL_REDIS_URL has {defect}.")
