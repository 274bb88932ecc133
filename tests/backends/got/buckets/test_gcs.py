"""obstore's GCS client, against the S3 service with generation numbers laid over it."""

import hashlib
from urllib.parse import unquote

import obstore.store

from backends import formats
from backends.store import Options
from tests.backends.got.corpus import ignore, noise
from tests.s3 import KEY, generation
from tests.trees import contents, put


def test_heads_move_by_generation(s3, monkeypatch):
    real, conditions = obstore.store.GCSStore, []

    def on_loopback(bucket, client_options, retry_config):
        return real(
            bucket,
            base_url=s3.endpoint,
            credential_provider=lambda: {"token": "dummy", "expires_at": None},
            client_options=client_options | {"allow_http": True},
            retry_config=retry_config,
        )

    def like_gcs(request):
        request.headers["authorization"] = f"AWS {KEY}:unchecked"
        request.path = unquote(request.path)
        wanted = request.headers.pop("x-goog-if-generation-match", None)
        if wanted is None:
            return None
        data = s3.get(request.path.split("/", 2)[2])
        current = "0" if data is None else generation(hashlib.md5(data).hexdigest())
        conditions.append((request.path.endswith("refs"), wanted == current))
        # The service makes the test again, as one step with the write.
        if data is None:
            request.headers["if-none-match"] = "*"
        else:
            request.headers["if-match"] = f'"{hashlib.md5(data).hexdigest()}"'
        return None if wanted == current else 412

    monkeypatch.setattr(obstore.store, "GCSStore", on_loopback)
    s3.fault, location = like_gcs, f"gs://{s3.bucket}/store"
    formats.create(location, Options())
    conditions[:] = [each for each in conditions if each[0]]  # without those of the racing puts
    with (
        formats.open_store(location, Options(writable=True)) as first,
        formats.open_store(location, Options(writable=True)) as second,
    ):
        put(first, {b"a": noise(5 << 20)})
        put(second, {b"b": b"2"})
        first.gc(0, ignore)
        assert contents(first.head) == {b"a": noise(5 << 20), b"b": b"2"}
        assert list(first.check(False, ignore)) == []
    assert conditions.count((True, True)) >= 3 and conditions.count((False, False)) == 2
    assert not any("writers" in key for key in s3.sizes())
