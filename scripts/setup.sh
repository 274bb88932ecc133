# Sourced by the other scripts, which set $top to the checkout. Progress goes to stderr.

venv=$top/.venv

fail() {
    echo "fusefs: $*" >&2
    exit 1
}

# Runs a command quietly, and shows its output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1 </dev/null) && return
    echo "$output" | tail -n 30 >&2
    return 1
}

# Installs those of the Debian packages given that are missing.
need_packages() {
    local package missing=() root=()
    # Elsewhere the names differ, and a failed build says what is missing.
    command -v dpkg-query >/dev/null || return 0
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    local advice="as root, run: apt-get install ${missing[*]}"
    if ((EUID != 0)); then
        command -v sudo >/dev/null && { sudo -n true 2>/dev/null || { [[ -t 0 ]] && sudo -v; }; } ||
            fail "system packages are missing; $advice"
        root=(sudo)
    fi
    echo "fusefs: installing ${missing[*]}" >&2
    # One unreachable source fails the update, though the others may have all that we need.
    quietly "${root[@]}" apt-get update || true
    quietly "${root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends "${missing[@]}" ||
        fail "could not install system packages; $advice"
}

# Puts MinIO on PATH if it can, from conda-forge. Without it the bucket tests run on moto.
find_minio() {
    local folder=$top/.minio
    command -v minio >/dev/null && return
    if [[ ! -x $folder/bin/minio ]] && command -v micromamba >/dev/null; then
        echo "fusefs: installing MinIO into $folder" >&2
        timeout 300 micromamba create --yes --prefix "$folder" --override-channels \
            --channel conda-forge minio-server >/dev/null 2>&1 </dev/null || rm -rf "$folder"
    fi
    if [[ -x $folder/bin/minio ]]; then
        PATH=$PATH:$folder/bin
    else
        echo "fusefs: MinIO is not on PATH and could not be installed; testing buckets on moto" >&2
    fi
}

# The distribution's build comes first. It is optimised by profile, and those that pyenv makes are
# not, so they take about 40% longer over the same code. pyfuse3 is compiled against its headers.
find_python() {
    local python fit='
import ensurepip, os, sys, sysconfig
sys.exit(sys.version_info < (3, 11) or not os.path.exists(sysconfig.get_path("include") + "/Python.h"))'
    for python in /usr/bin/python3 python3 python3.{14,13,12,11}; do
        "$python" -I -c "$fit" 2>/dev/null && echo "$python" && return
    done
    return 1
}

# True if .venv was made here, with that extra, from today's pyproject.toml and C file.
is_ready() {
    local stamp=$venv/.ready-$1 made_in
    [[ $stamp -nt $top/pyproject.toml && -x $venv/bin/python ]] &&
        [[ $stamp -nt $top/fusefs/mount/connection/complete.c ]] &&
        read -r made_in <"$stamp" && [[ $made_in == "$top" ]] &&
        command -v fusermount3 >/dev/null
}

# As pip does for a normal install. Python may be unable, or told not, to do it on the way.
compile_sources() {
    "$venv/bin/python" -I -m compileall -q "$top/fusefs" "$top/backends" >/dev/null || true
}

# Makes .venv hold the project with the extra given: "all", "test" or "bench". Each has the last.
set_up() {
    is_ready "$1" && return
    local lock python
    # Two first runs at once would install over each other.
    exec {lock}<"$top/pyproject.toml"
    flock "$lock"
    if ! is_ready "$1"; then
        need_packages fuse3 libarchive-tools libfuse3-dev pkg-config gcc g++ python3-dev python3-venv
        python=$(find_python) ||
            fail "Python 3.11 or later is needed, with venv and headers; install it and run this again"
        echo "fusefs: setting up $venv" >&2
        # A checkout that was moved has a .venv whose scripts point at the old place.
        grep -qsF "$venv" "$venv/bin/pip" && [[ -x $venv/bin/python ]] ||
            quietly "$python" -I -m venv --clear "$venv" || fail "could not make $venv"
        (cd "$top" && quietly "$venv/bin/python" -m pip install --editable ".[$1]") ||
            fail "could not install into $venv; pyfuse3 needs libfuse 3 headers and a C compiler"
        compile_sources
        echo "$top" | tee "$venv/.ready-all" >"$venv/.ready-$1"
    fi
    exec {lock}<&-
}
