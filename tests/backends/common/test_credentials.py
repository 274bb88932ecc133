"""Credentials from files and from mock services. All that a client could reach is on loopback."""

import errno
import hashlib
import json
import os
import re
import sys
from datetime import UTC, datetime, timedelta
from urllib.parse import unquote

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

import fusefs
from backends import formats
from backends.common.remote import Remote, Unreachable
from backends.errors import Refused, StoreError
from backends.store import Options
from backends.waiting import WouldWait, this_thread
from tests.mounting import COMMAND, run
from tests.s3 import KEY, SECRET, error_reply
from tests.trees import contents


def key_of(request):
    return re.search(r"Credential=(.*)/\d{8}/", request.headers["authorization"])[1]


def as_owner(request):
    """Has the proxy sign the request anew, so that the server takes it."""
    request.headers["x-resigned"] = "yes"


def in_minutes(minutes):
    return datetime.now(UTC) + timedelta(minutes=minutes)


@pytest.fixture
def home(s3, tmp_path, monkeypatch):
    """An empty home, no keys in the environment, and no way out but to the proxy."""
    (home := tmp_path / "home/.aws").mkdir(parents=True)
    for name in (
        *("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION", "GOOGLE_BEARER_TOKEN"),
        *("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"),
    ):
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(home.parent))
    monkeypatch.setenv("CLOUDSDK_CONFIG", str(home.parent))
    for name in ("HTTP_PROXY", "HTTPS_PROXY", "GOOGLE_BASE_URL"):
        monkeypatch.setenv(name, s3.endpoint)
    monkeypatch.setenv("GOOGLE_ALLOW_HTTP", "true")
    s3.put("x", b"data")
    return home


def log_in(home, profile, key=KEY):
    text = f"[{profile}]\naws_access_key_id = {key}\naws_secret_access_key = {SECRET}\n"
    (home / "credentials").write_text(text)


def test_keys_in_the_environment_load_no_other_library(s3):
    s3.put("x", b"data")
    code = (
        f"import sys; from backends.common.remote import Remote; Remote({s3.url('x')!r}).get();"
        "print({'botocore', 'google.auth', 'urllib3'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", code).stdout == "set()\n"


def test_the_default_profile_gives_keys(s3, home):
    log_in(home, "default")
    assert Remote(s3.url("x")).get()[0] == b"data"


def test_a_named_profile_gives_keys_region_and_endpoint(s3, home, monkeypatch):
    log_in(home, "work")
    settings = f"[profile work]\nregion = eu-north-1\nendpoint_url = {s3.endpoint}\n"
    (home / "config").write_text(settings)
    monkeypatch.setenv("AWS_PROFILE", "work")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    assert Remote(s3.url("x")).get()[0] == b"data"
    assert "/eu-north-1/s3/" in s3.requests[0].headers["authorization"]


@pytest.mark.parametrize(
    ("text", "profile", "cause"),
    [
        ("", "", "set AWS_PROFILE .* --anonymous"),
        ("", "work", "'work' does not exist"),
        (f"aws_secret_access_key = {SECRET}", "", "credentials is malformed"),
        ("[default]\naws_access_key_id = a", "", "aws_secret_access_key is missing"),
        ("[default]\naws_access_key_id = a\n b\naws_secret_access_key = c", "", "holds a space"),
    ],
)
def test_missing_keys_are_explained_without_a_request(s3, home, monkeypatch, text, profile, cause):
    (home / "credentials").write_text(text)
    monkeypatch.setenv("AWS_PROFILE", profile)
    with pytest.raises(StoreError, match=cause) as caught:
        Remote(s3.url("x")).get()
    assert SECRET not in str(caught.value) and not s3.requests


def test_sso_keys_are_renewed_before_they_expire_and_after_a_new_login(s3, home, monkeypatch):
    start = f"{s3.endpoint}/start"
    (home / "config").write_text(
        f"[default]\nsso_start_url = {start}\nsso_region = us-east-1\n"
        "sso_account_id = 000000000000\nsso_role_name = none\n"
    )
    lives = [60, 5]

    def portal(request):
        if not request.path.startswith("/federation/credentials"):
            return 200, [("ETag", '"00"')], b""
        assert request.headers["x-amz-sso_bearer_token"] == "dummy"
        keys = {"accessKeyId": f"KEY{lives[-1]}", "secretAccessKey": "s", "sessionToken": "t"}
        expiry = int(in_minutes(lives.pop()).timestamp() * 1000)
        return json.dumps({"roleCredentials": keys | {"expiration": expiry}}).encode()

    monkeypatch.setattr("botocore.credentials.SSOProvider._SSO_TOKEN_CACHE_DIR", home / "sso")
    place = Remote(s3.url("x"))
    with pytest.raises(Refused, match="aws sso login"):
        place.put("", b"")
    (home / "sso").mkdir(exist_ok=True)
    token = {"accessToken": "dummy", "expiresAt": in_minutes(60).strftime("%Y-%m-%dT%H:%M:%SZ")}
    (home / f"sso/{hashlib.sha1(start.encode()).hexdigest()}.json").write_text(json.dumps(token))
    s3.fault = portal
    for _ in range(3):
        place.put("", b"")
    assert [key_of(each) for each in s3.requests if each.method == "PUT"] == [
        "KEY5",
        "KEY60",
        "KEY60",
    ]


def test_keys_are_not_looked_for_on_a_thread_that_must_not_wait(s3, home, monkeypatch):
    (home / "config").write_text(f"[default]\ncredential_process = touch {home}/asked\n")
    monkeypatch.setattr(this_thread, "may_wait", False)
    with pytest.raises(WouldWait):
        Remote(s3.url("x")).get()
    assert not (home / "asked").exists()
    monkeypatch.setattr(this_thread, "may_wait", True)
    with pytest.raises(Refused, match="'default' gave none"):
        Remote(s3.url("x")).get()
    assert (home / "asked").exists()


def test_a_mount_takes_up_new_keys_when_its_own_have_expired(s3, home, mount, monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "work")
    log_in(home, "work", "OLD")
    s3.fault = as_owner
    mounted = mount(s3.url("store"), "--create")
    s3.fault = lambda request: (
        error_reply(400, "ExpiredToken") if key_of(request) == "OLD" else None
    )
    (mounted / "f").write_bytes(b"work")
    refused = run(COMMAND, "commit", mounted / "", check=False)
    assert "renew the credentials of the AWS profile 'work'" in refused.stderr
    log_in(home, "work")
    run(COMMAND, "commit", mounted / "")
    with formats.open_store(s3.url("store"), Options()) as store:
        assert contents(store.head) == {b"f": b"work"}


def service_account(endpoint):
    key = rsa.generate_private_key(65537, 2048).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return {
        "type": "service_account",
        "project_id": "none",
        "client_email": "none@example.invalid",
        "private_key": key.decode(),
        "token_uri": f"{endpoint}/token",
    }


@pytest.mark.parametrize("kind", ["in the usual place", "federated and named"])
def test_googles_default_credentials_are_found_and_renewed(s3, home, monkeypatch, kind):
    if kind == "in the usual place":
        path, account = "application_default_credentials.json", service_account(s3.endpoint)
    else:
        (home / "subject").write_text("dummy")
        monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(home.parent / (path := "named")))
        account = {
            "type": "external_account",
            "audience": "none",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "token_url": f"{s3.endpoint}/token",
            "credential_source": {"file": str(home / "subject")},
        }
    place, lives, used = Remote(f"gs://{s3.bucket}/x"), [3600, 60], []
    with pytest.raises(Refused, match=r"gcloud auth|named is missing"):
        place.get()

    def google(request):
        if request.path == "/token":
            return json.dumps({"access_token": f"T{lives[-1]}", "expires_in": lives.pop()}).encode()
        used.append(request.headers.pop("authorization"))
        request.path = unquote(request.path)
        return None

    s3.fault = google
    (home.parent / path).write_text(json.dumps(account))
    assert [place.get()[0] for _ in range(3)] == [b"data"] * 3
    assert used == ["Bearer T60", "Bearer T3600", "Bearer T3600"]


def test_an_outage_of_the_token_service_is_not_taken_for_bad_keys(s3, home, monkeypatch):
    monkeypatch.setenv("FUSEFS_RETRY_SECONDS", "0")
    path = home.parent / "application_default_credentials.json"
    path.write_text(json.dumps(service_account(s3.endpoint)))
    s3.fault = lambda _: "drop"
    with pytest.raises(Unreachable, match="gives tokens"):
        Remote(f"gs://{s3.bucket}/x").get()


@pytest.mark.parametrize("how", ["header", "body"])
def test_the_region_is_found(s3, how):
    def elsewhere(request):
        if "/eu-west-3/" in request.headers.get("authorization", ""):
            return None
        if how == "header":
            return 301, [("x-amz-bucket-region", "eu-west-3")], b""
        return error_reply(400, "AuthorizationHeaderMalformed", "<Region>eu-west-3</Region>")

    s3.put("x", b"data")
    s3.fault, place = elsewhere, Remote(s3.url("x"))
    assert place.get()[0] == b"data"
    s3.requests.clear()
    assert place.get()[0] == b"data" and len(s3.requests) == 1


def test_a_region_that_cannot_be_found_is_asked_for(s3):
    s3.fault = lambda _: error_reply(301, "PermanentRedirect")
    with pytest.raises(StoreError, match="another region; set AWS_REGION"):
        Remote(s3.url("x")).get()


def test_keys_that_can_only_read_suggest_a_read_only_mount(s3, tmp_path, mount):
    formats.create(s3.url("store"), Options())
    s3.fault = lambda request: None if request.method == "GET" else error_reply(403, "AccessDenied")
    try:
        done = run(COMMAND, "mount", s3.url("store"), tmp_path / "m", check=False)
    finally:
        run("fusermount3", "-uz", tmp_path / "m", check=False)
    assert done.returncode == 1 and done.stderr.count("\n") == 1
    assert "--read-only" in done.stderr
    assert os.listdir(mount(s3.url("store"), "--read-only") / "") == []


@pytest.mark.parametrize("name", ["store", "a.zip"])
def test_a_public_bucket_is_read_anonymously(s3, home, mount, tmp_path, name):
    log_in(home, "default")
    with fusefs.open(s3.url(name) if name == "store" else tmp_path / name, "w") as store:
        store.set("f", b"public")
    if name == "a.zip":
        s3.put(name, (tmp_path / name).read_bytes())
    with pytest.raises(Refused, match="leave out --anonymous"):
        s3.fault = lambda _: error_reply(403, "AccessDenied")
        fusefs.open(s3.url(name), anonymous=True)
    (home / "credentials").write_text("malformed, and never read")
    s3.fault = as_owner
    s3.requests.clear()
    with fusefs.open(s3.url(name), anonymous=True) as store:
        assert store.get("f") == b"public"
    mounted = mount(s3.url(name), "--anonymous")
    assert (mounted / "f").read_bytes() == b"public"
    assert run(COMMAND, "check", mounted / "").stdout == "ok\n"
    if name == "store":
        run(COMMAND, "sync", "--anonymous", s3.url(name), tmp_path / "mine.got")
        assert run(COMMAND, "cat", tmp_path / "mine.got", "f").stdout == "public"
    with pytest.raises(OSError) as caught:
        (mounted / "new").touch()
    assert caught.value.errno == errno.EROFS
    assert not any("authorization" in each.headers for each in s3.requests)
