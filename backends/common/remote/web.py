"""Ranged requests to a web server.

obstore's HTTP store takes no password, and no reply whose length is not given ahead.
"""

import re
from base64 import b64encode
from contextlib import suppress
from email.utils import parsedate_to_datetime
from urllib.parse import unquote_to_bytes, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3

from backends.common.forks import mend_in_child, never_finalise
from backends.common.remote.replies import Meta, PastEnd, Stamp, Unreachable, failure_of
from backends.common.urls import public_name
from backends.errors import NotAStore, StoreError

_MAX_REDIRECTS = 10
_CONNECTIONS = 16


def _basic(url: str, header: str) -> dict[str, str]:
    parts = urlsplit(url)
    if parts.username is None:
        return {}
    pair = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
    return {header: f"Basic {b64encode(pair).decode()}"}


def _origin(url: str) -> tuple[str, str | None, int | None]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port


class Web:
    """The one object at an address."""

    def __init__(self, url: str, read_seconds: float) -> None:
        self._url, self._name = url, public_name(url)
        self._timeout = urllib3.Timeout(connect=3, read=read_seconds)
        self._pools: dict[str | None, urllib3.PoolManager] = {}
        mend_in_child(self)
        with suppress(ValueError):
            if _origin(url)[1] and url.isprintable():
                return
        raise NotAStore(
            f"{self._name!r} is not a valid address; "
            "in a password, write / as %2F, ? as %3F and # as %23"
        )

    def after_fork(self) -> None:
        never_finalise(self._pools)
        self._pools = {}

    def get(self, start: int, end: int) -> tuple[bytes, Meta]:
        reply = self._ask("GET", {"Range": f"bytes={start}-{end - 1}"})
        try:
            if reply.status == 200 and reply.headers.get("Content-Length") == "0":
                raise PastEnd(f"{self._name} is empty")
            if reply.status not in (200, 206):
                raise failure_of(self._name, reply.status)
            sent = re.fullmatch(
                r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})", reply.headers.get("Content-Range", "")
            )
            first, last, size = map(int, sent.groups()) if sent else (-1, -1, -1)
            if reply.status == 200 or (first, last + 1) != (start, min(end, size)):
                raise StoreError(f"{self._name} does not support ranged requests")
            # One byte more reaches the end of the reply, which frees its connection for the next.
            data = reply.read(last + 1 - first) + reply.read(1)
            if len(data) != last + 1 - first:
                raise Unreachable(f"cannot reach {self._name}: a reply had the wrong length")
            return data, Meta("", size, _time_ns(reply), Stamp(reply.headers.get("ETag")))
        except urllib3.exceptions.HTTPError:
            raise failure_of(self._name, None) from None
        finally:
            _finish(reply)

    def header(self, name: str) -> str | None:
        """One header of the reply to a HEAD, whatever its status."""
        reply = self._send("HEAD", self._url, {})
        _finish(reply)
        return reply.headers.get(name)

    def _ask(self, method: str, headers: dict[str, str]) -> urllib3.BaseHTTPResponse:
        url = self._url
        for _ in range(_MAX_REDIRECTS):
            # The password is for the server that it was given with, and no other.
            owner = self._url if _origin(url) == _origin(self._url) else url
            reply = self._send(method, url, headers | _basic(owner, "Authorization"))
            if not (location := reply.get_redirect_location()):
                return reply
            _finish(reply)
            allowed = ("https",) if url.startswith("https:") else ("http", "https")
            with suppress(ValueError):
                if _origin(url := urljoin(url, location))[0] in allowed:
                    continue
            raise StoreError(f"{self._name} redirects to an unencrypted or malformed address")
        raise StoreError(f"{self._name} redirects more than {_MAX_REDIRECTS} times")

    def _send(self, method: str, url: str, headers: dict[str, str]) -> urllib3.BaseHTTPResponse:
        try:
            parts = urlsplit(url)
            parts = parts._replace(netloc=parts.netloc.rpartition("@")[2], fragment="")
            return self._pool(parts.scheme, parts.netloc).urlopen(
                method,
                parts.geturl(),
                headers=headers,
                redirect=False,
                retries=False,
                timeout=self._timeout,
                preload_content=False,
                decode_content=False,
            )
        except ValueError:
            raise NotAStore(f"the address of {self._name}, or of its proxy, is malformed") from None
        except (urllib3.exceptions.HTTPError, OSError) as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                advice = "name its authority's file in SSL_CERT_FILE"
                raise StoreError(f"{self._name} has an untrusted certificate; {advice}") from None
            raise failure_of(self._name, None) from None

    def _pool(self, scheme: str, host: str) -> urllib3.PoolManager:
        proxies = {} if proxy_bypass(host) else getproxies()
        proxy = proxies.get(scheme) or proxies.get("all")
        if proxy and "://" not in proxy:
            proxy = f"http://{proxy}"
        if proxy not in self._pools:
            self._pools[proxy] = (
                urllib3.ProxyManager(
                    proxy, proxy_headers=_basic(proxy, "Proxy-Authorization"), maxsize=_CONNECTIONS
                )
                if proxy
                else urllib3.PoolManager(maxsize=_CONNECTIONS)
            )
        return self._pools[proxy]


def _finish(reply: urllib3.BaseHTTPResponse) -> None:
    """Drops the connection of a reply that was not read to its end: it may be a whole archive."""
    reply.close()
    reply.release_conn()


def _time_ns(reply: urllib3.BaseHTTPResponse) -> int:
    try:
        return int(parsedate_to_datetime(reply.headers["Last-Modified"]).timestamp()) * 10**9
    except (KeyError, ValueError):
        return 0
