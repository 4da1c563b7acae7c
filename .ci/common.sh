# What the scripts in this folder share. Each runs from the root of the repository.
set -euo pipefail
cd "$(dirname "$0")/.."

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Installs those of the named Debian packages that are missing.
need_packages() {
    local package missing=()
    for package; do
        [ "$(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    if [ ${#missing[@]} != 0 ]; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qqy --no-install-recommends "${missing[@]}" >/dev/null
    fi
}

# usage: need_cargo_tool NAME VERSION. The tools only start other programs, so they are not optimised.
need_cargo_tool() {
    command -v "$1" >/dev/null ||
        CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off cargo install --quiet --locked "$1@$2"
}

# Puts a python3 on the PATH that has the linters, maturin and the engines of the Python adapters.
need_python() {
    need_packages python3-venv libpq5
    [ -x "$target/python/bin/pip" ] || /usr/bin/python3 -m venv "$target/python"
    PATH=$target/python/bin:$PATH
    pip install --quiet --no-compile --disable-pip-version-check \
        ruff==0.17.8 mypy==2.5.0 maturin==1.16.0 -r conformance/adapters/python/requirements.txt
}

# Puts cobblespec and cobbledb on the PATH. They are built as `cargo test` builds them, so only once.
need_programs() {
    cargo test --locked --no-run --quiet
    PATH=$target/debug:$PATH
}
