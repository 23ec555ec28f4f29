"""Translate Redis's errors into messages for the operator."""

import re
import ssl
from collections.abc import Iterator

from redis import AuthenticationError

from sidefill.errors import UnavailableError
from sidefill.jobs.redis_url import RedisUrl

# Redis 6.2 grants a new user all channels, and rejects a channel pattern until they are reset.
REQUIRED_ACL = "~sidefill:* resetchannels &sidefill:* +@all -@dangerous"

_INVALID_LOGIN = "rejects the user name or password in SIDEFILL_REDIS_URL"
_PERMANENT_CAUSES = {
    r"NOAUTH|WRONGPASS|without any password configured": _INVALID_LOGIN,
    r"NOPERM|no permissions|ACL failure|user executing the script": (
        f"denies its user a command or key ({{}}). Grant the user {REQUIRED_ACL}"
    ),
    r"DB index|SELECT is not allowed": "has no database with the number in SIDEFILL_REDIS_URL",
    r"READONLY|read only replica": "is a replica. Point SIDEFILL_REDIS_URL at the primary",
    r"MOVED|CLUSTERDOWN|CROSSSLOT|cluster node": "is a cluster, which sidefill does not support",
    r"Client names cannot": "rejects the client_name in SIDEFILL_REDIS_URL",
    r"protected mode": "is in protected mode. Set a password for it",
    r"NOPROTO|unknown command": "lacks a command ({}). sidefill requires Redis 6.2, or Valkey",
}


class MisconfiguredError(UnavailableError):
    """A retry cannot succeed, so this error aborts startup."""


def translate_redis_error(error: BaseException, url: RedisUrl) -> UnavailableError:
    for chained_error in _iterate_chain(error):
        if cause := _find_permanent_cause(chained_error):
            return MisconfiguredError(f"Redis, which holds the jobs, {cause}.")
    cause = _describe_transient_cause(error, url.scheme)
    return UnavailableError(f"Redis, which holds the jobs, {cause}. Try again.")


def _describe_transient_cause(error: BaseException, scheme: str) -> str:
    if any("Timeout" in type(chained_error).__name__ for chained_error in _iterate_chain(error)):
        return "does not respond" + (", or does not support TLS" if scheme == "rediss" else "")
    if "maxmemory" in str(error):
        return "has reached maxmemory. Raise that limit, or delete jobs"
    if "MISCONF" in str(error):
        return "cannot write to its disk, which may be full"
    if re.search("closed by server|reset by peer", str(error)) and scheme != "unix":
        requirement = "TLS, by rediss://" if scheme == "redis" else "a client certificate"
        return f"closed the connection. It may be restarting, or require {requirement}"
    return "is unavailable"


def _find_permanent_cause(error: BaseException) -> str | None:
    if isinstance(error, ssl.SSLCertVerificationError):
        reason, advice = error.verify_message.rstrip("."), ""
        if re.search("issuer|self.signed", reason):
            advice = ". For a private authority, add ?ssl_ca_certs=FILE to SIDEFILL_REDIS_URL"
        return f"has a TLS certificate that cannot be verified: {reason}{advice}"
    if isinstance(error, ssl.SSLError) and error.errno == ssl.SSL_ERROR_SSL:
        is_disconnect = "EOF" in str(error)
        return None if is_disconnect else f"failed the TLS handshake ({error.reason or error})"
    if isinstance(error, AuthenticationError):
        return _INVALID_LOGIN
    for pattern, cause in _PERMANENT_CAUSES.items():
        if re.search(pattern, str(error)):
            # The rest of Redis's message may quote the command's arguments, such as a password.
            return cause.format(re.split(r" script:|, with args", str(error))[0])
    return None


def _iterate_chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
