"""GotKV, held against a sorted dict."""

import random

import pytest

from backends.got import GotKV, MemoryBlobs


def random_key(rng):
    return bytes(rng.choices(b"\0/ab\xff", k=rng.randrange(9)))


def random_value(rng):
    return rng.randbytes(rng.choice([0, 1, 40, 900, 3000]))


class Counting(MemoryBlobs):
    reads = 0

    def get(self, ref):
        self.reads += 1
        return super().get(ref)


@pytest.mark.parametrize("seed", range(2))
def test_it_agrees_with_a_sorted_dict_and_has_one_root_for_one_content(seed):
    rng, blobs = random.Random(seed), MemoryBlobs()
    kv = GotKV(blobs)
    root, model = kv.empty(), {}
    changes = removals = tallest = 0
    for step in range(40):
        old_root, old = root, dict(model)
        key, other = random_key(rng), random_key(rng)
        match rng.randrange(6):
            case 0:
                model[key] = random_value(rng)
                root = kv.put(root, key, model[key])
            case 1:
                key = rng.choice([key, *sorted(model)[-2:], *sorted(model)[:1]])
                model.pop(key, None)
                root = kv.delete(root, key)
            case 2:
                end = rng.choice([other, key + b"\xff", None])
                model = {k: v for k, v in old.items() if k < key or (end is not None and k >= end)}
                root = kv.delete_range(root, key, end)
            case _:
                edits = {
                    random_key(rng): rng.choice([None, random_value(rng), random_value(rng)])
                    for _ in range(rng.choice([3, 50, 2500]))
                }
                model = {k: v for k, v in (model | edits).items() if v is not None}
                root = kv.edit(root, edits)
        # Every other step reads past the cache, from the blobs alone.
        reader, pairs = GotKV(blobs) if step % 2 else kv, sorted(model.items())
        assert list(reader.items(root)) == pairs
        assert list(reader.items(root, key, other)) == [p for p in pairs if key <= p[0] < other]
        assert reader.seek(root, other) == next((p for p in pairs if p[0] >= other), None)
        assert [reader.get(root, k) for k in (key, other)] == [model.get(key), model.get(other)]
        assert [(each.key, each.old, each.new) for each in reader.diff(old_root, root)] == [
            (k, old.get(k), model.get(k)) for k in sorted(old | model) if old.get(k) != model.get(k)
        ]
        assert root == kv.edit(kv.empty(), model)
        changes += model != old
        removals += bool(old.keys() - model.keys())
        tallest = max(tallest, kv.nodes.root(root).level)
    assert changes >= 25
    assert removals >= 10
    assert tallest >= 3  # so that whole subtrees were reused, not only leaves


@pytest.fixture(scope="module")
def large():
    blobs = Counting()
    pairs = {b"key %07d" % number: b"%040d" % number for number in range(60_000)}
    return blobs, GotKV(blobs).edit(GotKV(blobs).empty(), pairs), pairs


def test_one_edit_and_its_diff_touch_one_path_of_nodes(large):
    blobs, root, _ = large
    assert GotKV(blobs).nodes.root(root).level == 3
    stored, blobs.reads = len(blobs.blobs), 0
    changed = GotKV(blobs).put(root, b"key 0031234", b"other")
    assert len(blobs.blobs) - stored <= 8
    assert blobs.reads <= 8
    blobs.reads = 0
    assert [each.key for each in GotKV(blobs).diff(root, changed)] == [b"key 0031234"]
    assert blobs.reads <= 16


@pytest.mark.parametrize("keep", [(0, 1), (0, 150), (59_990, 60_000), (20_000, 50_000)])
def test_cutting_a_tall_tree_down_gives_the_root_of_what_is_left(large, keep):
    blobs, root, pairs = large
    kv, (low, high) = GotKV(blobs), (b"key %07d" % number for number in keep)
    root = kv.delete_range(kv.delete_range(root, high, None), b"", low)
    assert root == kv.edit(kv.empty(), {k: v for k, v in pairs.items() if low <= k < high})


def test_keys_out_of_order_are_refused():
    kv = GotKV(MemoryBlobs())
    with pytest.raises(ValueError, match="rising order"):
        kv.edit_sorted(kv.empty(), [(b"b", b""), (b"a", b"")])
