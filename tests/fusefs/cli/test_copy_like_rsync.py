import os
import random
import shutil

import pytest

import fusefs
from backends.errors import Refused
from backends.got.fs.reader import FileReader
from fusefs.commands.exclude import matcher
from tests.fusefs.cli.running import attempt, lines, values, write
from tests.mounting import Mount, run


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def mount(tmp_path):
    made = []

    def make(store, point="mnt", *flags):
        made.append(Mount(tmp_path / store, tmp_path / point, "--create", *flags))
        return made[-1]

    yield make
    for each in made:
        each.clean_up()


def put(files):
    for path, text in files.items():
        os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
        with open(path, "w") as file:
            file.write(text)


def read(path):
    with open(path) as file:
        return file.read()


def shuffle(top, rng):
    for _ in range(25):
        folders, files = [], []
        for above, below, names in os.walk(top):
            below.sort()
            folders.append(above)
            files += [x for name in sorted(names) if not os.path.islink(x := f"{above}/{name}")]
        path, step = f"{rng.choice(folders)}/{rng.choice('abcdef')}", rng.randrange(7)
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        elif os.path.lexists(path):
            os.unlink(path)
        files = [each for each in files if os.path.exists(each)]
        if step < 2:
            os.mkdir(path, rng.choice([0o755, 0o700]))
        elif step == 2:
            os.symlink(rng.choice(["a", "../b", "/nowhere"]), path)
        elif step == 3 and files:
            os.link(rng.choice(files), path)
        elif step == 4 and files:
            os.chmod(rng.choice(files), rng.choice([0o600, 0o755]))
        else:
            put({path: "x" * rng.randrange(5000)})


def state(top):
    found, names = {}, {}
    for above, folders, files in os.walk(top):
        for name in folders + files:
            info = os.lstat(path := f"{above}/{name}")
            is_link, is_dir = os.path.islink(path), os.path.isdir(path)
            content = os.readlink(path) if is_link else None if is_dir else read(path)
            (links := names.setdefault(info.st_ino, set())).add(key := os.path.relpath(path, top))
            found[key] = info.st_mode, info.st_mtime_ns, content, links
    return found


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("way", ["out", "s.got/a/b", "mnt/a/b"])
def test_random_trees_end_as_rsync_leaves_them(way, seed, mount):
    rng = random.Random(seed)
    os.mkdir("src")
    if way.startswith("mnt"):
        mount("s.got")
    for round in range(3):
        shuffle("src", rng)
        run("rsync", "-aH", "--delete", "--modify-window=-1", "src/", "theirs")
        lines("copy", "--delete", "src", way)
        assert lines("copy", "--delete", "src", way)[0].startswith("0 added, 0 changed, 0 removed")
        lines("copy", way, f"back{round}")
        assert state(f"back{round}") == state("theirs")
        if way != "out":
            lines("copy", "--delete", way, way + "2")
            lines("copy", way + "2", f"again{round}")
            assert state(f"again{round}") == state("theirs")
        if way.startswith("mnt"):
            assert state(way) == state(way + "2") == state("theirs")


def test_random_patterns_match_as_in_git():
    rng = random.Random(0)
    names = ["a", "b", "ab", "A1", "7", "]", "-", "é", "a b", "a ", "*", "!", "^", "[", "\\"]
    files = [*names, *(f"{top}/{name}" for top in ("d", "d/d", "d/c/d") for name in names)]
    put({f"w/{path}": "" for path in files})
    run("git", "init", "-q", "w")
    paths = [*files, "d", "d/d", "d/c", "d/c/d"]
    pieces = "a b d d/ / * * ? **/ /** [a-b] [!a] [^]] []-a] [a-] [b-a] [[:digit:]] [[:upper:]a]"
    pieces = [*pieces.split(), "[[:punct:]]", "[\\]]", "[[:a]", "[/]", "\\*", "\\ ", " ", "é"]
    for _ in range(150):
        patterns = [
            rng.choice(["", "", "!"]) + "".join(rng.choices(pieces, k=rng.randint(1, 3)))
            for _ in range(3)
        ]
        # Versions of git differ on two stars that follow a name's first letters.
        patterns = [x for x in patterns if "**" not in x.lstrip("!/")[2:].replace("/**", "")]
        patterns = [x for x in patterns if x.lstrip("!/")[1:3] != "**" or "/**" in x]
        put({"w/.git/info/exclude": "\n".join(patterns) + "\n"})
        asked = "\0".join(f"./{path}" for path in paths)
        git = run("git", "check-ignore", "-z", "--stdin", input=asked, cwd="w", check=False)
        excludes = matcher(patterns)
        hit = [x for x in paths if excludes(os.fsencode(x), os.path.isdir(f"w/{x}"))]
        ours = {f"./{x}" for x in paths if any(f"{x}/".startswith(f"{top}/") for top in hit)}
        assert ours == set(git.stdout.split("\0")[:-1]), patterns


def test_delete_reaches_only_the_path_and_all_is_counted():
    write("s.got", {"keep": b"1", "run/old": b"2", "run/a": b"3"})
    put({"src/a": "four", "src/b": "5"})
    (counts,) = lines("copy", "--delete", "src", "s.got/run")
    assert counts.startswith("1 added, 1 changed, 1 removed, 0 unchanged; 5 ")
    assert values("s.got") == {"keep": b"1", "run/a": b"four", "run/b": b"5"}
    with pytest.raises(Refused, match="'keep' is not a directory"):
        attempt("copy", "src", "s.got/keep/x")
    with pytest.raises(Refused, match="lies in"):
        attempt("copy", "--delete", "s.got/run", "s.got")


def test_one_file_is_copied_as_that_file():
    put({"f": "1", "out/other": "2"})
    write("a.zip", {"inner": b"3"})
    run("gzip", "-k", "f")
    for to in ("s.got", "s.got/d/", "s.got/d/g", "out", "renamed"):
        lines("copy", "--delete", "f", to)
    lines("copy", "s.got/d/g", "s.got/h")
    lines("copy", "s.got/h", "out/h")
    lines("copy", "a.zip/inner", "out")
    lines("copy", "--no-unpack", "a.zip", "out")
    lines("copy", "f.gz", "out")
    assert values("s.got") == dict.fromkeys(["f", "d/f", "d/g", "h"], b"1")
    assert sorted(os.listdir("out")) == ["a.zip", "f", "f.gz", "h", "inner", "other"]
    assert read("renamed") == read("out/h") == "1"
    assert values("out/a.zip") == {"inner": b"3"}


def test_symlinks_are_followed_as_by_rsync():
    put({"far/d/x": "1", "src/a": "2"})
    for name, to in {"dir": "../far/d", "file": "a", "gone": "nothing", "loop": "."}.items():
        os.symlink(to, f"src/{name}")
    done = attempt("copy", "-L", "src", "out")
    assert sorted(x.split(": ")[2] for x in done.stderr.splitlines()) == ["gone", "loop"]
    run("rsync", "-aL", "--modify-window=-1", "--exclude=gone", "--exclude=loop", "src/", "theirs")
    assert state("out") == state("theirs")


def test_within_a_store_no_data_is_read(monkeypatch):
    files = {"a/big": random.Random(0).randbytes(3 << 20), "a/s1": b"one", "a/s2": b"two"}
    write("s.got", files, snapshot="v1")
    lines("branch", "s.got", "side")
    write("s.got", {"a/s1": b"new"})
    with monkeypatch.context() as patch:
        patch.setattr(FileReader, "read", lambda *_: pytest.fail("data was read"))
        lines("copy", "s.got/a", "s.got/b")
        lines("copy", "--at", "v1", "s.got/a", "s.got/b")
        lines("copy", "--branch", "side", "s.got/a", "s.got/c")
    assert values("s.got", branch="side")["c/s1"] == b"new"
    write("s.got", dict.fromkeys(files))
    lines("snapshot", "--delete", "s.got", "v1")
    lines("branch", "--delete", "--force", "s.got", "side")
    lines("gc", "--keep", "0s", "s.got")
    lines("check", "s.got")
    assert values("s.got") == {"b" + key[1:]: value for key, value in files.items()}


@pytest.mark.parametrize("store", ["s.got", "s.zip"])
def test_a_mount_takes_few_commits_and_keeps_holes(store, mount):
    mounted = mount(store)
    put({f"src/{n}": str(n) for n in range(60)})
    os.link("src/1", "src/twin")
    os.truncate("src/0", 16 << 20)
    lines("copy", "src", "mnt")
    assert mounted.status()["uncommitted_entries"] == 0
    assert values(store)["twin"] == b"1"
    if store == "s.got":
        assert len(lines("log", store)) < 20
        lines("snapshot", "mnt", "v1")
        lines("copy", "mnt/0", "direct")
        lines("copy", "mnt/.snapshots/v1/0", "through")
        assert max(os.stat(x).st_blocks for x in ("mnt/0", "direct", "through")) < 1024
        put({"mnt/1": "later"})
        lines("copy", "--at", "v1", "mnt/1", "old")
        assert read("old") == "1"
        with open("mnt/2", "a"), pytest.raises(Refused, match="open for writing"):
            attempt("copy", "mnt/1", "mnt/2")


def test_delete_stops_at_a_store_that_is_in_use(mount):
    put({"src/a": "1", "one/x": "", "two/x": ""})
    mount("one/s.got")
    put({"mnt/p": "precious"})
    with pytest.raises(Refused, match="is mounted"):
        attempt("copy", "--delete", "src", "one")
    with fusefs.open("two/s.got", "w") as keys:
        keys.set("k", b"1")
        keys.commit()
        with pytest.raises(Refused, match="is being written"):
            attempt("copy", "--delete", "src", "two")
    assert (values("one/s.got"), values("two/s.got")) == ({"p": b"precious"}, {"k": b"1"})
