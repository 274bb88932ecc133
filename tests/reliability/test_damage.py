"""Each stored file is flipped, cut and removed, and the store is then read through a mount."""

import errno
import json
import os
import random
import shutil
import zipfile
from collections import Counter

import pytest

from backends.got.packs.journal.writer import COMMITS_BEFORE
from tests.backends.got.test_damage import blob_of, spoil
from tests.reliability.forking import Command
from tests.reliability.kinds import KINDS, npy_header, open_store
from tests.trees import folder_contents, put, read

JOURNAL = "+journal"  # as a writer leaves the store that is killed after many small commits
CHECKSUMMED = ["got", "got-encrypted", f"got{JOURNAL}", f"got-encrypted{JOURNAL}"]
CHECKSUMMED += ["zip", "flux", "flux-files"]
HARMS = ["flip", "cut", "remove"]
DROPPED = "snapshot dropped"  # Flux has no checksum over the names of its snapshots
SIZES = {b"tiny": 9, b"folder/small": 3000, b"folder/deep/medium": 90_000, b"array.npy": 600_000}


def fill(kind, folder, with_journal=False):
    """Returns {path in a mount: bytes}. Some bytes are only in the snapshot."""
    location, rng, expected = kind.create(folder), random.Random(1), {}
    with open_store(location, writable=True) as store:
        for path, size in SIZES.items():
            expected[path] = npy_header(size) * path.endswith(b".npy") + rng.randbytes(size)
        put(store, expected)
        if kind.has_history:
            store.add_snapshot("old")
            expected |= {b".snapshots/old/" + path: data for path, data in expected.items()}
        later = {b"folder/small": rng.randbytes(4000), b"later": b"compresses " * 2000}
        for number in range(COMMITS_BEFORE + 1 if with_journal else 0):
            put(store, {b"later": b"%d" % number})
        put(store, later)
        if with_journal:
            shutil.copytree(location, folder / "open")
    if with_journal:
        shutil.rmtree(location)
        assert any((folder / "open").rename(location).glob("journal/*"))
    return expected | later


def harm(path, how, rng):
    size = path.stat().st_size
    if how == "remove":
        path.unlink()
    elif how == "cut":
        os.truncate(path, rng.choice([0, size - 1, rng.randrange(size)]))
    else:
        # A file's own records are at its ends, where a uniform choice would seldom fall.
        near = rng.randrange(min(size, rng.choice([100, 1000, 20_000])))
        offset = rng.choice([near, size - 1 - near, rng.randrange(size)])
        with open(path, "r+b") as file:
            (byte,) = os.pread(file.fileno(), 1, offset)
            os.pwrite(file.fileno(), bytes([byte ^ 1 << rng.randrange(8)]), offset)
        return f"flip {path.name} at {offset} of {size}"
    return f"{how} {path.name}"


def read_all(mounted, expected):
    """{path: "right", "wrong" or the name of the error}."""
    outcomes = {}
    for path, data in expected.items():
        try:
            with open(os.path.join(os.fsencode(mounted), path), "rb") as file:
                outcomes[path] = "right" if file.read() == data else "wrong"
        except OSError as error:
            outcomes[path] = errno.errorcode[error.errno]
    return outcomes


def check(store, *flags):
    """The problems that are left, or None if the command refuses the store in one line."""
    command = Command("check", "--json", *flags, store).start()
    code = command.wait()
    if not command.output.startswith("{"):
        assert code == 1 and len(command.output.splitlines()) == 1, command.output
        return None
    left = [each for each in json.loads(command.output)["problems"] if not each["repaired"]]
    assert code == bool(left)
    return left


def is_named(path, problems):
    """By its own path or a folder's, or as damage to records that many paths need."""
    # A ZIP entry whose name was hit is reported under the name that it has now.
    if problems is None or any("another name" in each["reason"] for each in problems):
        return True
    path = os.fsdecode(path).removeprefix(".snapshots/old/")
    named = (each["path"] for each in problems)
    return any(
        not each or f"{path}/".startswith(each + "/") or each.startswith(".fusefs/")
        for each in named
    )


class Trial:
    """A sound store, and a copy of it that is damaged in one way after another."""

    def __init__(self, name, point, tmp_path):
        self.kind, self._point = KINDS[name.removesuffix(JOURNAL)], point
        self._sound, self.folder = tmp_path / "sound", tmp_path / "disk"
        self.expected = fill(self.kind, self._sound, name.endswith(JOURNAL))
        self.store = self.folder / self.kind.name
        self.counts = Counter()
        # Refusing a damaged store is allowed, so code that refused every store would pass.
        shutil.copytree(self._sound, self.folder)
        assert set(self.read().values()) == {"right"}
        assert check(self.store) == []

    def cases(self, count):
        """Each file with each harm, shuffled and repeated up to that count."""
        rng, files = random.Random(count), sorted(self._sound.rglob("*"))
        files = [
            each.relative_to(self._sound)
            for each in files
            if each.is_file() and each.stat().st_size
        ]
        # Flips differ far more from one another than removals do.
        cases = [(file, how) for file in files for how in HARMS]
        rng.shuffle(cases)
        cases += ((rng.choice(files), rng.choice(["flip"] * 5 + ["cut"])) for _ in range(count))
        for file, how in cases[:count]:
            shutil.rmtree(self.folder, ignore_errors=True)
            shutil.copytree(self._sound, self.folder)
            yield lambda file=file, how=how: self._harm(file, how, rng)
        assert self.counts.total() == count

    def _harm(self, file, how, rng):
        path = self.folder / file
        what = harm(path, how, rng)
        assert not path.exists() or path.read_bytes() != (self._sound / file).read_bytes(), what
        return what

    def read(self, after_mounting=lambda: None):
        if not self._point.try_mount(self.store, "--read-only"):
            daemon = self._point.daemon
            assert daemon.wait() == 1 and len(daemon.output.splitlines()) == 1, daemon.output
            # A flipped version number cannot be told from a newer format.
            return dict.fromkeys(
                self.expected, "newer" if "upgrade" in daemon.output else "refused"
            )
        after_mounting()
        outcomes = read_all(self._point.path, self.expected)
        self._point.unmount()
        absent = {path for path, outcome in outcomes.items() if outcome == "ENOENT"}
        in_snapshot = {path for path in outcomes if path.startswith(b".snapshots/")}
        if self.kind.format == "flux" and absent == in_snapshot:
            outcomes |= dict.fromkeys(absent, DROPPED)
        return outcomes


def cases(quick, long):
    return pytest.mark.parametrize("count", [quick, pytest.param(long, marks=pytest.mark.soak)])


@pytest.mark.parametrize("name", CHECKSUMMED)
def test_a_flipped_bit_in_a_files_data_is_caught_and_spoils_no_other_file(name, point, tmp_path):
    """A few random cases may all miss the data, and then pass with no checksum checked."""
    trial, victim = Trial(name, point, tmp_path), b"folder/deep/medium"
    sample, hits = trial.expected[victim][45_000:45_016], 0  # random, so stored as it is
    for path in trial.folder.rglob("*"):
        if path.is_file() and sample in (data := path.read_bytes()):
            path.write_bytes(data.replace(sample, bytes([sample[0] ^ 1]) + sample[1:]))
            hits += 1
    if trial.kind.encrypt:
        assert not hits
        with open_store(trial.store) as store:
            spoil(store, blob_of(store, victim))
    else:
        assert hits
    lost = {path: outcome for path, outcome in trial.read().items() if outcome != "right"}
    assert lost == {victim: "EIO", b".snapshots/old/" + victim: "EIO"}
    assert victim.decode() in {each["path"] for each in check(trial.store)}


@cases(3, 150)
@pytest.mark.parametrize("name", CHECKSUMMED)
def test_damage_gives_no_wrong_byte_and_repair_destroys_nothing(name, count, point, tmp_path):
    trial, faults = Trial(name, point, tmp_path), []
    for damage in trial.cases(count):
        what = damage()
        damaged = folder_contents(trial.folder, digest=True)
        outcomes, problems = trial.read(), check(trial.store)
        assert folder_contents(trial.folder, digest=True) == damaged, what
        lost = [path for path, outcome in outcomes.items() if outcome != "right"]
        unnamed = [x for x in lost if outcomes[x] != DROPPED and not is_named(x, problems)]
        if "wrong" in outcomes.values() or unnamed:
            faults.append((what, outcomes, problems))

        left, repaired = check(trial.store, "--repair"), trial.read()
        still_lost = [path for path, outcome in repaired.items() if outcome != "right"]
        if "wrong" in repaired.values() or not set(still_lost) <= set(lost):
            faults.append((what, "after repair", repaired))
        if lost and left == [] and still_lost and problems:
            faults.append((what, "repair hid the loss", repaired))
        trial.counts[max(outcomes.values(), key=lambda outcome: outcome != "right")] += 1
    assert not faults, "\n".join(map(str, faults))
    print(f"{name}: {count} cases, {dict(trial.counts)}")


@cases(2, 60)
@pytest.mark.parametrize("name", CHECKSUMMED)
def test_damage_while_mounted_gives_the_right_bytes_or_eio(name, count, point, tmp_path):
    trial, faults = Trial(name, point, tmp_path), []
    for damage in trial.cases(count):
        what = []
        outcomes = trial.read(lambda damage=damage, what=what: what.append(damage()))
        if not set(outcomes.values()) <= {"right", "EIO", DROPPED}:
            faults.append((what, outcomes))
        trial.counts[max(outcomes.values(), key=lambda outcome: outcome != "right")] += 1
    assert not faults, "\n".join(map(str, faults))
    print(f"{name}: {count} cases, {dict(trial.counts)}")


@cases(2, 60)
@pytest.mark.parametrize("name", [name for name in KINDS if name not in CHECKSUMMED])
def test_damage_to_a_folder_spoils_at_most_one_file(name, count, point, tmp_path):
    trial, faults = Trial(name, point, tmp_path), []
    for number, damage in enumerate(trial.cases(count)):
        what = []
        if number % 2:
            outcomes = trial.read(lambda damage=damage, what=what: what.append(damage()))
        else:
            what, outcomes = damage(), trial.read()
        lost = {path: outcome for path, outcome in outcomes.items() if outcome != "right"}
        damaged, problems = folder_contents(trial.folder, digest=True), check(trial.store)
        unnamed = [x for x in lost if lost[x] == "EIO" and not is_named(x, problems)]
        has_spread = len(lost) > 1 and "newer" not in lost.values()
        if has_spread or unnamed or (".bin" in str(what) and "wrong" in lost.values()):
            faults.append((what, lost, problems))
        check(trial.store, "--repair")
        assert folder_contents(trial.folder, digest=True) == damaged, what
        trial.counts[next(iter(lost.values()), "right")] += 1
    assert not faults, "\n".join(map(str, faults))
    print(f"{name}: {count} cases, {dict(trial.counts)}")


@pytest.mark.parametrize(("name", "marker"), [("got", "gotfs.json"), ("flux-files", "kvs-primary")])
def test_a_store_that_lost_its_marker_is_not_taken_for_a_plain_folder(name, marker, tmp_path):
    fill(KINDS[name], tmp_path)
    store = (tmp_path / KINDS[name].name).rename(tmp_path / "no-suffix")
    (store / marker).unlink()
    assert check(store)


def test_a_zip_entry_that_passes_check_can_be_read(tmp_path):
    archive = tmp_path / "s.zip"
    with zipfile.ZipFile(archive, "w") as made:
        made.writestr("file", "content")
    data = bytearray(archive.read_bytes())
    data[data.index(b"PK\1\2") + 20] += 8  # the packed size
    archive.write_bytes(data)
    assert check(archive) == []
    with open_store(archive) as store:
        assert read(store.head, b"file") == b"content"
