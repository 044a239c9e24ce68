#!/usr/bin/env bash
# Install the system packages that the tests need, or say which are missing and how to get them.
# It never stops `make test`: the tests that need a missing package fail by themselves, and name it.
set -u
list=${1:-$(dirname "$0")/../Testing/system-packages.txt}
wanted=$(grep -Ev '^(#|$)' "$list")
"${PYTHON:-python3}" -c 'import ensurepip' 2>/dev/null || wanted="$wanted python3-venv"

if ! command -v dpkg-query >/dev/null || ! command -v apt-get >/dev/null; then
    echo "This system has no apt, so its packages were not checked. Install its equivalents of:" $wanted >&2
    exit 0
fi

missing() {
    for package in $wanted; do
        # Newer Debian renames some libraries, such as libglib2.0-0t64.
        dpkg-query -W -f '${Status}\n' "$package" "${package}t64" 2>/dev/null | grep -q 'ok installed' ||
            printf '%s ' "$package"
    done
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        "$@"
    elif [ -t 0 ]; then
        sudo "$@"
    else
        sudo --non-interactive "$@"
    fi
}

install() {
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

absent=$(missing)
[ -n "$absent" ] || exit 0
echo "Installing system packages: $absent"
if as_root true 2>/dev/null; then
    as_root apt-get update -qq
    # One package that cannot be had must not keep out the others.
    install $absent || for package in $absent; do install "$package"; done
fi

absent=$(missing)
if [ -n "$absent" ]; then
    echo "These system packages are missing and could not be installed: $absent" >&2
    echo "The tests that need them will fail. To get them, run: sudo apt-get install $absent" >&2
fi
