"""Ranged requests to a web server.

obstore's HTTP store takes no password, and no reply whose length is not given ahead.
"""

import re
from base64 import b64encode
from contextlib import suppress
from email.utils import parsedate_to_datetime
from ssl import get_default_verify_paths
from urllib.parse import unquote_to_bytes, urlsplit

import requests
import urllib3
from requests import PreparedRequest, Response, exceptions

from backends.common.counts import COUNTS
from backends.common.forks import mend_in_child, never_finalise
from backends.common.pool import IO
from backends.common.remote.replies import Failing, Meta, PastEnd, Stamp, failure_of
from backends.common.urls import public_name
from backends.errors import NotAStore, StoreError

_MAX_REDIRECTS = 10


def _origin(url: str) -> tuple[str, str | None, int | None]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port


def _log_in(request: PreparedRequest) -> PreparedRequest:
    """With the password in its address, in UTF-8. requests would use Latin-1, or ~/.netrc."""
    if (parts := urlsplit(request.url or "")).username is not None:
        pair = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
        request.headers["Authorization"] = f"Basic {b64encode(pair).decode()}"
    return request


class _Session(requests.Session):
    def __init__(self) -> None:
        super().__init__()
        self.max_redirects = _MAX_REDIRECTS
        for scheme in ("http://", "https://"):
            self.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=IO.threads))

    def get_redirect_target(self, resp: Response) -> str | None:
        if (target := super().get_redirect_target(resp)) is not None:
            resp.close()  # or requests would read its body, however long
            if resp.url.startswith("https:") and urlsplit(target).scheme not in ("", "https"):
                raise exceptions.InvalidSchema
        return target

    def rebuild_auth(self, prepared_request: PreparedRequest, response: Response) -> None:
        """A password is for the server that it was given with, and no other."""
        if _origin(prepared_request.url or "") != _origin(response.url):
            prepared_request.headers.pop("Authorization", None)
        _log_in(prepared_request)


class Web:
    """The one object at an address."""

    def __init__(self, url: str, read_seconds: float, ca_bundle: str | None = None) -> None:
        self._url, self._name, self._read_seconds = url, public_name(url), read_seconds
        self._session, self._ca_bundle = _Session(), ca_bundle
        mend_in_child(self)
        with suppress(ValueError):
            if _origin(url)[1] and url.isprintable():
                return
        raise NotAStore(
            f"{self._name!r} is not a valid address; "
            "in a password, write / as %2F, ? as %3F and # as %23"
        )

    def after_fork(self) -> None:
        never_finalise(self._session)
        self._session = _Session()

    def get(self, start: int, end: int) -> tuple[bytes, Meta]:
        # Closing a reply that was not read to its end drops it: it may be a whole archive.
        with self._ask("GET", {"Range": f"bytes={start}-{end - 1}"}) as reply:
            if reply.status_code == 200 and reply.headers.get("Content-Length") == "0":
                raise PastEnd(f"{self._name} is empty")
            if reply.status_code not in (200, 206):
                raise failure_of(self._name, reply.status_code)
            sent = re.fullmatch(
                r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})", reply.headers.get("Content-Range", "")
            )
            first, last, size = map(int, sent.groups()) if sent else (-1, -1, -1)
            if reply.status_code == 200 or (first, last + 1) != (start, min(end, size)):
                raise StoreError(f"{self._name} does not support ranged requests")
            try:
                # One byte more reaches the end of the reply, which frees its connection.
                data = reply.raw.read(last + 1 - first) + reply.raw.read(1)
            except urllib3.exceptions.HTTPError:
                raise Failing(f"cannot reach {self._name}: the connection failed") from None
            received = len(data)
            COUNTS.bytes_received += received
            if received != last + 1 - first:
                raise Failing(f"cannot reach {self._name}: a reply had the wrong length")
            return data, Meta("", size, _time_ns(reply), Stamp(reply.headers.get("ETag")))

    def header(self, name: str) -> str | None:
        """One header of the reply to a HEAD, whatever its status."""
        with self._ask("HEAD", {}) as reply:
            return reply.headers.get(name)

    def _ask(self, method: str, headers: dict[str, str]) -> Response:
        trusted = get_default_verify_paths()  # the system's authorities, or SSL_CERT_FILE
        COUNTS.requests += 1
        try:
            return self._session.request(
                method,
                self._url,
                headers={"Accept-Encoding": "identity", **headers},
                auth=_log_in,
                timeout=(3, self._read_seconds),
                allow_redirects=method == "GET",
                stream=True,
                verify=self._ca_bundle or trusted.cafile or trusted.capath or True,
            )
        except exceptions.TooManyRedirects:
            raise StoreError(f"{self._name} redirects more than {_MAX_REDIRECTS} times") from None
        except ValueError:
            problem = "redirects to an unencrypted or malformed address, or has a malformed proxy"
            raise StoreError(f"{self._name} {problem}") from None
        except (urllib3.exceptions.HTTPError, OSError) as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                advice = "name its authority's file in SSL_CERT_FILE"
                raise StoreError(f"{self._name} has an untrusted certificate; {advice}") from None
            raise failure_of(self._name, None) from None


def _time_ns(reply: Response) -> int:
    try:
        return int(parsedate_to_datetime(reply.headers["Last-Modified"]).timestamp()) * 10**9
    except (KeyError, ValueError):
        return 0
