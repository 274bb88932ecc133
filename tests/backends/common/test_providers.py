"""Buckets as Amazon and Google document them, and settings as their commands take them."""

import hashlib
import json
import os
import ssl
from base64 import b64encode
from io import BytesIO
from urllib.parse import parse_qs, urlsplit

import pytest
from msgspec.structs import asdict

from backends.common.counts import COUNTS
from backends.common.remote import Remote, objects
from backends.errors import Refused, StoreError
from tests.mounting import run
from tests.s3 import CUT_REPLY, KEY, SECRET, error_reply

NAMES = [f"d/{number}" for number in range(10)]


@pytest.mark.moto
@pytest.mark.parametrize("fault", [503, CUT_REPLY])
def test_a_page_that_fails_is_asked_for_again_alone(s3, fault, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    monkeypatch.setattr(objects, "_PAGE", 2)
    for name in NAMES:
        s3.put(f"p/{name}", b"")
    s3.fault = lambda _: fault if len(s3.requests) % 3 == 0 else None
    assert [each.name for each in Remote(s3.url("p")).list("d")] == NAMES
    assert len(s3.requests) == 5 + 2


def test_a_listing_gets_past_empty_pages_and_failures(s3):
    def empty_pages(request):
        number = int(parse_qs(urlsplit(request.path).query).get("continuation-token", "0")[0])
        more = f"<NextContinuationToken>{number + 1}</NextContinuationToken>" * (number < 4)
        page = f"<ListBucketResult>{more}</ListBucketResult>".encode()
        return page if len(s3.requests) % 4 else 503

    s3.fault = empty_pages
    assert Remote(s3.url("p")).list() == []
    assert len(s3.requests) == 5 + 1


@pytest.mark.parametrize("status", [429, 500, 503])
def test_any_status_shows_that_the_address_is_right(s3, status, monkeypatch):
    monkeypatch.setattr(objects, "_FIRST_RETRY_SECONDS", 0)
    s3.put("x", b"data")
    s3.fault = lambda _: status if len(s3.requests) < 3 else None
    assert Remote(s3.url("x")).get()[0] == b"data"
    assert len(s3.requests) == 3


@pytest.mark.parametrize("scheme", ["s3", "gs"])
@pytest.mark.parametrize("size", [9, 300_000])
def test_a_put_carries_a_checksum_and_is_repeated_if_that_fails(s3, scheme, size):
    data = os.urandom(size)
    gcs = s3.like_gcs if scheme == "gs" else lambda _: None
    s3.fault = lambda each: error_reply(400, "BadDigest") if len(s3.requests) == 1 else gcs(each)
    place = Remote(f"{scheme}://{s3.bucket}")
    place.put("x", BytesIO(data))
    place.swap("y", data, None)
    header, kind = ("content-md5", "md5") if scheme == "gs" else ("x-amz-checksum-sha256", "sha256")
    digest = b64encode(hashlib.new(kind, data).digest()).decode()
    assert [each.headers[header] for each in s3.requests] == [digest] * 3
    assert s3.get("x") == s3.get("y") == data


def test_the_checksum_is_left_out_as_it_is_for_aws(s3, monkeypatch):
    monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_required")
    Remote(s3.url("x")).put("", b"data")
    assert not [name for name in s3.requests[0].headers if "checksum" in name]


def test_an_archived_object_is_named(s3):
    s3.fault = lambda _: error_reply(403, "InvalidObjectState")
    with pytest.raises(StoreError, match=f"{s3.url('p/packs/x')} is archived; restore") as caught:
        Remote(s3.url("p")).view("packs/x", 0, 9)
    assert not isinstance(caught.value, Refused) and len(s3.requests) == 1


@pytest.mark.parametrize(
    "name", ["status: 503", "<Code>NoSuchBucket<", "redirect without LOCATION"]
)
def test_a_name_does_not_change_what_an_error_means(s3, name):
    s3.fault = lambda _: 403
    with pytest.raises(Refused, match="HTTP 403 SignatureDoesNotMatch"):
        Remote(s3.url(name)).get()
    assert len(s3.requests) == 1


@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_an_empty_variable_counts_as_unset(s3, scheme, monkeypatch):
    for name in (
        *("AWS_ENDPOINT_URL_S3", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_CA_BUNDLE"),
        *("AWS_SKIP_SIGNATURE", "AWS_REQUEST_PAYER", "AWS_SERVER_SIDE_ENCRYPTION"),
        *("GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_KEY", "SERVICE_ACCOUNT"),
        *("GOOGLE_APPLICATION_CREDENTIALS", "GOOGLE_SKIP_SIGNATURE"),
    ):
        monkeypatch.setenv(name, "")
    s3.fault = s3.like_gcs if scheme == "gs" else None
    place = Remote(f"{scheme}://{s3.bucket}/p")
    place.put("x", bytes(300_000))
    assert [each.name for each in place.list()] == ["x"]
    assert len(s3.requests) == 2 and "x-amz-security-token" not in s3.requests[0].headers
    assert run("printenv", "AWS_SESSION_TOKEN").stdout == "\n"


def test_a_relative_key_file_is_found_after_a_change_of_directory(s3, tmp_path, monkeypatch):
    account = {"client_email": "", "private_key": "", "private_key_id": "", "disable_oauth": True}
    (tmp_path / "key.json").write_text(json.dumps(account))
    monkeypatch.delenv("GOOGLE_BEARER_TOKEN")
    monkeypatch.setenv("GOOGLE_SERVICE_ACCOUNT", "key.json")
    monkeypatch.chdir(tmp_path)
    s3.fault, early = s3.like_gcs, Remote(f"gs://{s3.bucket}/x")
    monkeypatch.chdir("/")
    early.put("", bytes(300_000))
    assert Remote(f"gs://{s3.bucket}/x").get()[0] == bytes(300_000)
    assert len(s3.requests) == 2


@pytest.fixture
def private_authority(s3, tmp_path, monkeypatch):
    """The service speaks TLS, with a certificate from ca.pem in the working directory."""
    monkeypatch.chdir(tmp_path)
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    run(*f"{make} -subj /CN=ca -keyout ca.key -out ca.pem".split())
    leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    run(*f"{make} {leaf} -subj /CN=s -CA ca.pem -CAkey ca.key -keyout key -out leaf".split())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("leaf", "key")
    s3.speak_tls(context)
    for name in ("AWS_ENDPOINT_URL", "GOOGLE_BASE_URL"):
        monkeypatch.setenv(name, s3.endpoint)


@pytest.mark.parametrize("way", ["AWS_CA_BUNDLE", "CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE", "profile"])
def test_a_private_authority_is_trusted_once_it_is_named(s3, private_authority, way, monkeypatch):
    url = f"gs://{s3.bucket}/x" if "SDK" in way else s3.url("x")
    s3.fault = s3.like_gcs if "SDK" in way else None
    with pytest.raises(StoreError, match="untrusted certificate; name its authority's file in"):
        Remote(url).get()
    if way == "profile":
        with open("config", "w") as file:
            keys = f"aws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}"
            file.write(f"[default]\n{keys}\nca_bundle = ca.pem\n")
        monkeypatch.setenv("AWS_CONFIG_FILE", "config")
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "")
    else:
        monkeypatch.setenv(way, "ca.pem")
    place = Remote(url)
    monkeypatch.chdir("/")
    place.put("", bytes(300_000))
    assert len(s3.requests) == 1


@pytest.mark.parametrize("path", ["/no/such.pem", os.devnull])
def test_a_bad_ca_bundle_is_named(s3, path, monkeypatch):
    monkeypatch.setenv("AWS_CA_BUNDLE", path)
    with pytest.raises(StoreError, match=f"CA bundle '{path}'"):
        Remote(s3.url("x"))


def test_the_counts_are_those_that_the_service_sees(s3, monkeypatch):
    monkeypatch.setattr(objects, "_PART", 5 << 20)
    before, place = asdict(COUNTS), Remote(s3.url("p"))
    place.put("small", b"data")
    place.put("large", BytesIO(bytes(6 << 20)))
    place.view("large", 5, 105)
    place.delete([each.name for each in place.list()])
    risen = {name: value - before[name] for name, value in asdict(COUNTS).items()}
    assert risen["requests"] == len(s3.requests)
    assert (risen["bytes_sent"], risen["bytes_received"]) == (4 + (6 << 20), 100)
