"""Which addresses count as this machine's, and which lie under a base URL."""

import ipaddress
import re
from urllib.parse import urlsplit

# What two parsers could read differently: dot segments, escaped separators, backslashes, blanks and a user's name.
_TRICKY = re.compile(r"/(\.|%2e){1,2}(/|;|$)|%2f|%5c|%25|[\\@]", re.IGNORECASE)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_under(url: str, base: str) -> bool:
    """By origin and whole path segments."""
    own, theirs = _parts(url), _parts(base)
    return bool(theirs) and own[: len(theirs)] == theirs


def _parts(url: str) -> tuple[object, ...]:
    """Empty for what is no plain web address."""
    try:
        parts = urlsplit(url)
        port = parts.port or {"http": 80, "https": 443}[parts.scheme]
    except (ValueError, KeyError):
        return ()
    if not parts.hostname or not re.fullmatch(r"[!-~]+", url) or _TRICKY.search(parts.netloc + parts.path):
        return ()
    return (parts.scheme, parts.hostname, port, *parts.path.rstrip("/").split("/"))
