"""Where a bucket's keys come from, when the environment does not hold them.

boto3 and google-auth know all the other places, and are slow to import, so they are loaded only
here. Their providers are called on the thread that makes the request, not left to obstore. It would
keep AWS keys for 30 minutes whenever they expire, and never read a file of keys a second time.
"""

import errno
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from msgspec import Struct

from backends.common.forks import freed_in_child
from backends.common.remote.replies import NoCredentials, Unreachable
from backends.errors import MissingExtra, Refused, StoreError

# Asking again may start a program or cost a request, so a run of refusals does it only so often.
_RELOAD_SECONDS = 10.0
_GOOGLE_SCOPE = "https://www.googleapis.com/auth/cloud-platform"
_GOOGLE_KEYS = (
    *("GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_PATH", "GOOGLE_SERVICE_ACCOUNT_KEY"),
    *("GOOGLE_BEARER_TOKEN", "SERVICE_ACCOUNT"),
)


class Login(Struct, frozen=True):
    """Keys in the form that obstore takes, and the settings that came with them."""

    keys: dict[str, Any] | None = None  # None leaves them to obstore
    region: str | None = None
    endpoint: str | None = None
    ca_bundle: str | None = None  # the file of the authorities to trust


class Credentials(ABC):
    """Safe from several threads."""

    advice: str  # for when the service refuses the keys

    def __init__(self, name: str, files: list[str]) -> None:
        self._name, self._files = name, files
        self._lock = freed_in_child(threading.Lock())
        self._provider: Callable[[], Login] | None = None
        self._loaded_at, self._file_times = 0.0, self._times()

    @abstractmethod
    def _load(self) -> Callable[[], Login]:
        """Find the keys. The result is quick to call, except when it has to renew them."""

    @abstractmethod
    def _explain(self, error: Exception) -> StoreError: ...

    def current(self) -> Login:
        with self._lock:
            try:
                if self._provider is None:
                    self._loaded_at, self._file_times = time.monotonic(), self._times()
                    self._provider = self._load()
                return self._provider()
            except StoreError:
                raise
            except ImportError:
                raise MissingExtra(f"finding credentials for {self._name}", "remote") from None
            except Exception as error:  # a malformed file can raise nearly anything
                self._provider = None
                raise self._explain(error) from None

    def distrust(self) -> None:
        """The service has refused the keys, so look for newer ones."""
        with self._lock:
            is_due = time.monotonic() > self._loaded_at + _RELOAD_SECONDS
            if is_due or self._times() != self._file_times:
                self._provider = None

    def _times(self) -> list[int]:
        times = []
        for path in self._files:
            try:
                times.append(os.stat(path).st_mtime_ns)
            except OSError:
                times.append(0)
        return times

    def _refusal(self, problem: str) -> Refused:
        return NoCredentials(errno.EACCES, f"no credentials for {self._name}: {problem}")


def _path(variable: str, default: str) -> str:
    """Absolute, since a daemon leaves its working directory."""
    return os.path.abspath(os.path.expanduser(os.environ.get(variable) or default))


class _Amazon(Credentials):
    def __init__(self, name: str) -> None:
        keys = _path("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials")
        super().__init__(name, [keys, _path("AWS_CONFIG_FILE", "~/.aws/config")])
        self._profile = os.environ.get("AWS_PROFILE") or os.environ.get("AWS_DEFAULT_PROFILE")
        self._directory = os.path.realpath("/proc/self/cwd")  # `getcwd` fails in a deleted one
        self._whose = f"the AWS profile {self._profile or 'default'!r}"
        self.advice = f"check or renew the credentials of {self._whose}"

    def _load(self) -> Callable[[], Login]:
        import boto3
        import botocore.session
        from obstore.auth.boto3 import Boto3CredentialProvider

        # An empty AWS_PROFILE would otherwise be taken for a profile's name.
        core = botocore.session.Session({"profile": (None, None, self._profile, None)})
        core.set_config_variable("credentials_file", self._files[0])
        core.set_config_variable("config_file", self._files[1])
        if not os.environ.get("AWS_CA_BUNDLE"):
            # An empty one would turn botocore's check of certificates off.
            core.set_config_variable("ca_bundle", self._ca_bundle(core.get_scoped_config()))
        if metadata := os.environ.get("AWS_METADATA_ENDPOINT"):  # obstore's name for it
            core.set_config_variable("ec2_metadata_service_endpoint", metadata)
        session = boto3.Session(botocore_session=core)
        if session.get_credentials() is None:
            raise self._refusal(
                "set AWS_PROFILE or AWS_ACCESS_KEY_ID, or use --anonymous for a public bucket"
            )
        provider, profile = Boto3CredentialProvider(session), core.get_scoped_config()
        service = core.full_config.get("services", {}).get(profile.get("services"), {})
        endpoint = service.get("s3", {}).get("endpoint_url") or profile.get("endpoint_url")
        region = session.region_name
        ca_bundle = self._ca_bundle(profile)
        return lambda: Login({**provider(), "expires_at": None}, region, endpoint, ca_bundle)

    def _ca_bundle(self, profile: dict[str, Any]) -> str | None:
        path = profile.get("ca_bundle")
        return os.path.join(self._directory, os.path.expanduser(path)) if path else None

    def _explain(self, error: Exception) -> StoreError:
        from botocore import exceptions

        kind = type(error).__name__
        if isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError):
            return Unreachable(f"cannot reach the service that gives {self._whose} its keys")
        if isinstance(error, exceptions.ProfileNotFound):
            return self._refusal(f"{self._whose} does not exist; check AWS_PROFILE")
        if isinstance(error, exceptions.SSOError | exceptions.TokenRetrievalError):
            return self._refusal(f"{self._whose} is not logged in; run 'aws sso login'")
        if isinstance(error, exceptions.ConfigParseError):
            return self._refusal(f"{error.kwargs['path']} is malformed")
        if isinstance(error, exceptions.PartialCredentialsError):
            return self._refusal(f"{error.kwargs['cred_var']} is missing")
        return self._refusal(f"{self._whose} gave none ({kind}); try 'aws sts get-caller-identity'")


class _Google(Credentials):
    advice = "check the account's roles, or run 'gcloud auth application-default login'"

    def __init__(self, name: str) -> None:
        self._is_named = bool(os.environ.get("GOOGLE_APPLICATION_CREDENTIALS"))
        usual = _path("CLOUDSDK_CONFIG", "~/.config/gcloud")
        default = f"{usual}/application_default_credentials.json"
        super().__init__(name, [_path("GOOGLE_APPLICATION_CREDENTIALS", default)])

    def _load(self) -> Callable[[], Login]:
        import google.auth
        from obstore.auth.google import GoogleCredentialProvider

        auth: Any = google.auth
        # obstore would ask for no scope, and a service account gets no token without one.
        if self._is_named:
            found = auth.load_credentials_from_file(self._files[0], scopes=[_GOOGLE_SCOPE])[0]
        else:
            found = auth.default(scopes=[_GOOGLE_SCOPE])[0]
        renew = GoogleCredentialProvider(found)
        return lambda: Login(
            {"token": found.token if found.valid else renew()["token"], "expires_at": None}
        )

    def _explain(self, error: Exception) -> StoreError:
        from google.auth import exceptions

        if isinstance(error, exceptions.TransportError) or getattr(error, "retryable", False):
            return Unreachable(f"cannot reach the service that gives tokens for {self._name}")
        login = "run 'gcloud auth application-default login'"
        if isinstance(error, exceptions.RefreshError):
            return self._refusal(f"Google gave no token for them; {login}")
        if self._is_named or os.path.exists(self._files[0]):
            return self._refusal(f"{self._files[0]} is missing or malformed")
        return self._refusal(f"{login}, or use --anonymous for a public bucket")


def find_credentials(scheme: str, name: str) -> Credentials | None:
    """None if the environment holds them, which obstore reads for itself."""
    if scheme == "gs":
        return None if any(map(os.environ.get, _GOOGLE_KEYS)) else _Google(name)
    return None if os.environ.get("AWS_ACCESS_KEY_ID") else _Amazon(name)
