"""Making variables mean to the libraries what they mean to `aws` and `gcloud`.

obstore reads the environment for itself whenever it makes a client, and no argument unsets what it
finds there.
"""

import errno
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from backends.common.forks import freed_in_child
from backends.errors import Refused

_PATHS = (
    *("AWS_CA_BUNDLE", "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"),
    *("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    *("GOOGLE_APPLICATION_CREDENTIALS", "GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_PATH"),
    *("SERVICE_ACCOUNT", "CLOUDSDK_CONFIG", "CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE"),
    *("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE"),
)
_READ_BY_OBSTORE = ("AWS_", "GOOGLE_", "SERVICE_ACCOUNT", "SSL_CERT_")
_lock = freed_in_child(threading.Lock())


def setting(name: str, default: float) -> float:
    """A number from the environment."""
    text = os.environ.get(name)
    if not text:
        return default
    if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]+)?", text):
        raise Refused(errno.EINVAL, f"{name} must be a number, not {text!r}")
    return float(text)


def anchor_paths() -> None:
    """The libraries open these files again later, when the working directory may be another."""
    for name in _PATHS:
        path = os.environ.get(name, "")
        if not os.path.isabs(path) and os.path.exists(path):
            os.environ[name] = os.path.join(os.getcwd(), path)


@contextmanager
def empty_variables_hidden() -> Iterator[None]:
    """From obstore, which would take them for values. `os.environ` keeps them."""
    with _lock:
        names = [name for name in os.environ if name.startswith(_READ_BY_OBSTORE)]
        empty = [name for name in names if not os.environ.get(name)]
        for name in empty:
            os.unsetenv(name)
        try:
            yield
        finally:
            for name in empty:
                os.putenv(name, "")
