"""`backends.common.remote` against an S3 service on loopback."""

import socket
import sys
import traceback

import pytest

from backends.common import remote
from backends.common.remote import Absent, Changed, PastEnd, Remote, Unchanged, Unreachable
from backends.errors import MissingExtra, NotAStore, Refused, StoreError
from tests.s3 import CUT_REPLY, DROP, KEY, LOSE_REPLY, SECRET

DATA = bytes(range(256)) * 400


def once(fault, method):
    left = [fault]
    return lambda request: left.pop() if left and request.method == method else None


def test_ranges_and_conditions(s3):
    s3.put("a/b.zip", DATA)
    place = Remote(s3.url("a/b.zip"))
    meta = place.head()
    assert meta.size == len(DATA)
    assert place.view("", 5, 9)[0] == DATA[5:9]
    assert place.view("", len(DATA) - 3, len(DATA) + 9) == (DATA[-3:], meta)
    with pytest.raises(PastEnd):
        place.view("", len(DATA), len(DATA) + 1)
    with pytest.raises(Unchanged):
        place.get(if_none_match=meta.stamp.e_tag)
    with pytest.raises(Absent):
        place.get("none")


def test_a_swap_needs_the_version_that_is_there(s3):
    place = Remote(s3.url("p"))
    first = place.swap("x", b"1", None)
    with pytest.raises(Changed):
        place.swap("x", b"2", None)
    s3.fault = once(409, "PUT")
    second = place.swap("x", b"2", first)
    with pytest.raises(Changed):
        place.swap("x", b"3", first)
    assert s3.get("p/x") == b"2"
    assert second != first
    assert {each.headers["cache-control"] for each in s3.requests} == {"no-store"}


@pytest.mark.moto  # MinIO of January 2025 ignores If-Match when there is no object
def test_a_swap_of_an_object_that_has_been_removed_fails(s3):
    place = Remote(s3.url("p"))
    stamp = place.swap("x", b"1", None)
    s3.delete("p/x")
    with pytest.raises(Changed):
        place.swap("x", b"2", stamp)


@pytest.mark.moto
@pytest.mark.parametrize("prefix", ["", "a b/é+%41#?*"])
def test_a_listing_goes_past_one_page_and_stays_below_its_prefix(s3, prefix, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "3")
    place, names = Remote(s3.url(prefix)), [f"d/{number}" for number in range(8)]
    for name in [*names, "d2/x"]:
        place.put(name, b"")
    assert f"{prefix}/d/0".lstrip("/") in s3.sizes()
    s3.requests.clear()
    assert [each.name for each in place.list("d")] == names
    assert len(s3.requests) == 3
    place.delete([*names, "never"])
    assert [each.name for each in place.list()] == ["d2/x"]


@pytest.mark.parametrize("fault", [429, 500, 503, DROP, LOSE_REPLY, CUT_REPLY])
def test_a_passing_failure_is_tried_again(s3, fault):
    place = Remote(s3.url("p"))
    s3.fault = once(fault, "PUT")
    place.put("x", DATA)
    s3.fault = once(fault, "GET")
    assert place.get("x")[0] == DATA


@pytest.mark.parametrize(
    ("status", "kind"), [(403, Refused), (400, StoreError), (500, Unreachable)]
)
def test_an_error_is_one_line_without_a_secret(s3, status, kind, monkeypatch):
    monkeypatch.setenv("FUSEFS_RETRY_SECONDS", "0.1")
    s3.fault = lambda _: status
    with pytest.raises(kind, match=f"HTTP {status}") as caught:
        Remote(s3.url("p")).get("x")
    assert "\n" not in str(caught.value)
    logged = "".join(traceback.format_exception(caught.value))
    assert SECRET not in logged and KEY not in logged
    assert status == 500 or len(s3.requests) == 1


def test_a_delete_that_is_denied_inside_a_good_reply_is_not_taken_for_an_outage(s3, monkeypatch):
    monkeypatch.setenv("FUSEFS_RETRY_SECONDS", "0.2")
    s3.fault = lambda _: (
        b"<DeleteResult><Error><Key>p/x</Key><Code>AccessDenied</Code>"
        b"<Message>Access Denied</Message></Error></DeleteResult>"
    )
    with pytest.raises(Refused, match=r"refused access \(AccessDenied\)"):
        Remote(s3.url("p")).delete(["x"])
    assert len(s3.requests) == 1


def test_a_large_file_goes_up_in_parts_and_from_its_start_again_after_a_failure(s3, tmp_path):
    (tmp_path / "f").write_bytes(DATA * 170)
    s3.fault = once(500, "PUT")
    with open(tmp_path / "f", "rb") as file:
        Remote(s3.url("p")).put("x", file)
    assert s3.get("p/x") == DATA * 170
    assert any("partNumber=2" in request.path for request in s3.requests)


def test_a_missing_bucket_is_named(s3):
    with pytest.raises(NotAStore, match="bucket of s3://no-such-bucket/p does not exist"):
        Remote("s3://no-such-bucket/p").get("x")


def test_a_password_and_a_query_stay_out_of_errors(s3, monkeypatch):
    monkeypatch.setenv("FUSEFS_RETRY_SECONDS", "0")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(Unreachable) as caught:
            Remote(f"http://me:hidden@{host}/a.zip?token=hidden").view("", 0, 1)
    assert str(caught.value) == f"cannot reach http://{host}/a.zip: the connection failed"


@pytest.mark.parametrize("url", ["s3://", "s3://b/a//c", "s3://b/../c", "s3://k:hidden@b/c"])
def test_a_malformed_address_is_refused_without_a_request(s3, url):
    with pytest.raises(NotAStore, match="not a valid address") as caught:
        Remote(url)
    assert "hidden" not in str(caught.value)
    assert not s3.requests


@pytest.mark.parametrize(
    ("name", "value"),
    [("AWS_ALLOW_HTTP", "false"), ("AWS_ACCESS_KEY_ID", "key\n"), ("FUSEFS_RETRY_SECONDS", "soon")],
)
def test_a_bad_setting_is_named(s3, name, value, monkeypatch):
    monkeypatch.setenv(name, value)
    with pytest.raises(StoreError, match=name):
        Remote(s3.url("p"))


def test_without_obstore_the_extra_is_named(s3, monkeypatch):
    monkeypatch.setitem(sys.modules, "obstore.store", None)
    monkeypatch.delitem(sys.modules, "backends.common.remote.bucket", raising=False)
    with pytest.raises(MissingExtra, match="'remote' extra"):
        remote.Remote(s3.url("p"))
