"""obstore's clients for one bucket, made anew when its keys or its region turn out to differ."""

import errno
import hashlib
import os
import re
from base64 import b64encode
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import obstore.store

from backends.common.counts import COUNTS
from backends.common.forks import mend_in_child, never_finalise, require_own_runtime
from backends.common.remote.credentials import Login, find_credentials
from backends.common.remote.environment import empty_variables_hidden
from backends.common.remote.failures import ERRORS, REGION, Failure
from backends.common.remote.replies import describe_reply, failure_of
from backends.common.urls import public_name
from backends.errors import NotAStore, Refused, StoreError
from backends.tree import Bytes

T = TypeVar("T")
Client = obstore.store.S3Store | obstore.store.GCSStore

_SENT_AS_TEXT = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION")
# Keeps obstore from reading Google's default file itself, which fails on most of its kinds.
_NO_ACCOUNT = '{"client_email": "", "private_key": "", "private_key_id": "", "disable_oauth": true}'
_CA_VARIABLES = {"s3": "AWS_CA_BUNDLE", "gs": "CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE"}
# obstore does not try a write again if it may have happened, so `Remote` does the retrying. But
# only obstore has the token of a listing's next page, so it makes the first few tries for that.
_NO_RETRIES = {"max_retries": 0}
_PAGE_RETRIES = {
    "max_retries": 3,
    "retry_timeout": timedelta(seconds=2),
    "backoff": {
        "init_backoff": timedelta(seconds=0.05),
        "max_backoff": timedelta(seconds=0.5),
        "base": 2,
    },
}


def _is_set(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true", "on", "yes", "y")


def _first_set(*variables: str) -> str | None:
    return next(filter(None, map(os.environ.get, variables)), None)


class Clients:
    """For one login and region."""

    def __init__(
        self, make: Callable[..., Client], login: Login, read_seconds: float, is_google: bool
    ) -> None:
        self.login, self._make, self._is_google = login, make, is_google
        self._quickly = {"read_timeout": f"{round(read_seconds * 1000)}ms", "timeout": "20m"}
        self.quick = make(**self._quickly)
        self.for_listing = cache(lambda: make(_PAGE_RETRIES, **self._quickly))
        self._for_upload = cache(lambda seconds: make(timeout=f"{seconds}s"))
        mend_in_child(self)

    def for_put(self, data: Bytes | None, seconds: int | None) -> Client:
        """One that sends a checksum. `data` is None for parts, and `seconds` for a small object.

        A read timeout starts with the request, so a large upload can only have one for the whole.
        """
        if self._is_google and data:
            # obstore sends GCS no checksum, and takes a header only for all of a client's requests.
            digest = b64encode(hashlib.md5(data, usedforsecurity=False).digest())
            timeouts = {"timeout": f"{seconds}s"} if seconds else self._quickly
            return self._make(default_headers={"Content-MD5": digest}, **timeouts)
        return self._for_upload(seconds) if seconds else self.quick

    def requests_to_delete(self, count: int) -> int:
        return count if self._is_google else 1

    def after_fork(self) -> None:
        never_finalise(self)


class Bucket:
    def __init__(self, url: str, anonymous: bool, read_seconds: float) -> None:
        self._name, self._read_seconds = public_name(url), read_seconds
        require_own_runtime(self._name)
        self._scheme, _, rest = url.partition("://")
        self._bucket, _, prefix = rest.partition("/")
        self.prefix = prefix.strip("/")
        parts = self.prefix.split("/") if self.prefix else []
        is_valid = url.isprintable() and not {"", ".", ".."}.intersection(parts)
        if not is_valid or not re.fullmatch(r"[\w.-]+", self._bucket, re.ASCII):
            raise NotAStore(
                f"{self._name!r} is not a valid address; use {self._scheme}://NAME/PATH"
            )
        for variable in _SENT_AS_TEXT:
            _check_text(os.environ.get(variable), variable)
        unsigned = "GOOGLE_SKIP_SIGNATURE" if self._scheme == "gs" else "AWS_SKIP_SIGNATURE"
        self._anonymous = anonymous or _is_set(unsigned)
        self._credentials = None if self._anonymous else find_credentials(self._scheme, self._name)
        self._region = _first_set("AWS_REGION", "AWS_DEFAULT_REGION")
        self._endpoint = _first_set("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
        self._ca_bundle = _first_set(_CA_VARIABLES[self._scheme])
        self._allows_http = _is_set("AWS_ALLOW_HTTP")
        self._has_read = False
        # Finding credentials may take a request, so that is left to the first call.
        self._clients = None if self._credentials else self._connect(Login())

    def call(self, request: Callable[[Clients], T], writes: bool = False, name: str = "") -> T:
        """Make a request, and again at once if it had stale keys or went to the wrong region."""
        require_own_runtime(self._name)
        may_renew = may_move = True
        while True:
            clients = self._current()
            COUNTS.requests += 1
            try:
                result = request(clients)
            except ERRORS as error:
                reply = Failure(error)
            else:
                self._has_read |= not writes
                return result
            if reply.is_denial and self._credentials and may_renew:
                may_renew = False
                self._credentials.distrust()
                if self._current().login != clients.login:
                    continue
            elif reply.may_be_misdirected and self._scheme == "s3" and may_move:
                may_move = False
                region = reply.region or self._ask_region(clients.login)
                if region and region != (clients.login.region or "us-east-1"):
                    self._region = region
                    continue
            raise self._failure(reply, writes, name)

    def _current(self) -> Clients:
        found = self._credentials.current() if self._credentials else Login()
        clients = self._clients
        if clients is None or clients.login != self._with_settings(found):
            clients = self._clients = self._connect(found)
        return clients

    def _with_settings(self, login: Login) -> Login:
        region, endpoint = self._region or login.region, self._endpoint or login.endpoint
        return Login(login.keys, region, endpoint, self._ca_bundle or login.ca_bundle)

    def _connect(self, found: Login) -> Clients:
        login = self._with_settings(found)
        config: dict[str, Any] = {"skip_signature": True} if self._anonymous else {}
        if keys := login.keys:
            for text in (keys.get("access_key_id"), keys["token"], login.region):
                _check_text(text, f"the key, token or region for {self._name}")
            config["credential_provider"] = lambda: keys
            if self._scheme == "gs":
                config["service_account_key"] = _NO_ACCOUNT
        options: dict[str, Any] = {"connect_timeout": "3s"}
        if login.ca_bundle:
            options["root_certificate"] = _read_authorities(login.ca_bundle)
        if self._scheme == "s3":
            options["allow_http"] = self._allows_http
            if os.environ.get("AWS_REQUEST_CHECKSUM_CALCULATION", "").lower() != "when_required":
                # The signature needs this very hash, so it costs nothing.
                config["checksum_algorithm"] = _first_set("AWS_CHECKSUM_ALGORITHM") or "sha256"
            if login.region:
                config["region"] = login.region
            if login.endpoint:
                self._check_endpoint(login.endpoint)
                config["endpoint"] = login.endpoint
        elif _is_set("GOOGLE_ALLOW_HTTP"):
            options["allow_http"] = True

        def make(retries: object = _NO_RETRIES, **more: object) -> Any:
            kind: Any = obstore.store.GCSStore if self._scheme == "gs" else obstore.store.S3Store
            try:
                with empty_variables_hidden():
                    return kind(
                        self._bucket, client_options=options | more, retry_config=retries, **config
                    )
            except ERRORS:
                raise NotAStore(
                    f"cannot use {self._name}: the address, or a setting or credential for it in "
                    "the environment, is incomplete or malformed"
                ) from None

        return Clients(make, login, self._read_seconds, self._scheme == "gs")

    def _check_endpoint(self, endpoint: str) -> None:
        source = "AWS_ENDPOINT_URL" if self._endpoint else "the profile's endpoint_url"
        if not re.fullmatch(r"https?://[^\s/]+(/\S*)?", endpoint):
            raise NotAStore(f"{source} must start with https:// or http://")
        if endpoint.startswith("http:") and not self._allows_http:
            raise NotAStore(f"{source} is not encrypted; set AWS_ALLOW_HTTP=true to use it")

    def _ask_region(self, login: Login) -> str | None:
        """S3 names it in a header, even to a stranger. obstore does not pass that header on."""
        endpoint = login.endpoint or f"https://s3.{login.region or 'us-east-1'}.amazonaws.com"
        with suppress(StoreError, ImportError):
            from backends.common.remote.web import Web

            url = f"{endpoint.rstrip('/')}/{self._bucket}"
            place = Web(url, self._read_seconds, login.ca_bundle)
            region = place.header("x-amz-bucket-region") or ""
            return region if re.fullmatch(REGION, region) else None
        return None

    def _failure(self, reply: Failure, writes: bool, below: str) -> StoreError:
        name = self._name
        if reply.is_archived:
            return StoreError(
                f"{f'{name}/{below}' if below else name} is archived; restore it, and keep it out "
                "of the bucket's rules for archive classes"
            )
        if reply.is_untrusted:
            advice = f"name its authority's file in {_CA_VARIABLES[self._scheme]}"
            return StoreError(f"{name} has an untrusted certificate; {advice}")
        if reply.code == "NoSuchBucket":
            return NotAStore(f"the bucket of {name} does not exist")
        if reply.is_denial:
            reason = describe_reply(reply.status, reply.code) or "no reason"
            advice = self._advice(reply, writes)
            return Refused(errno.EACCES, f"{name} refused access ({reason}); {advice}")
        if reply.is_misdirected:
            return StoreError(
                f"{name} is in another region; set AWS_REGION to {reply.region or 'that region'}"
            )
        if reply.complaint:
            return StoreError(f"{name} {reply.complaint}")
        return failure_of(name, reply.status, reply.code)

    def _advice(self, reply: Failure, writes: bool) -> str:
        if reply.code == "RequestTimeTooSkewed":
            return "set this machine's clock"
        if self._anonymous:
            return f"{'writing' if writes else 'it'} needs credentials, so leave out --anonymous"
        if writes and self._has_read and reply.code == "AccessDenied":
            return "these credentials can read but not write: use others, or mount with --read-only"
        if self._credentials:
            return self._credentials.advice
        if "Expired" in reply.code:
            return "credentials in the environment cannot be renewed, as those of a profile can"
        return "check the credentials"


def _check_text(text: str | None, what: str) -> None:
    # obstore panics on one that cannot go in a header.
    if not re.fullmatch(r"[!-~]*", text or ""):
        raise NotAStore(f"{what} holds a space or a character that it cannot have")


def _read_authorities(path: str) -> bytes:
    try:
        text = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise NotAStore(f"cannot read the CA bundle {path!r}: {error.strerror}") from None
    if b"-----BEGIN CERTIFICATE-----" not in text:
        raise NotAStore(f"the CA bundle {path!r} holds no certificate in PEM format")
    return text
