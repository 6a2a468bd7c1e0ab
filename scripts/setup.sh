# Sourced by scripts/demo and scripts/test, from the top of the checkout.

QT_PACKAGES="libgl1 libgl1-mesa-dri libegl1 libglib2.0-0 libdbus-1-3 libfontconfig1
fonts-dejavu-core libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1
libxcb-randr0 libxcb-render-util0 libxcb-shape0"

# Installs the missing Debian packages as root. Otherwise it names them.
need_system_packages() {
    [ "$(uname)" = Linux ] || return 0
    if ! command -v dpkg-query >/dev/null; then
        echo "This needs your system's equivalents of these Debian packages:" "$@" >&2
        return 0
    fi
    local package missing=()
    for package in "$@"; do
        # Newer releases add t64 to some names.
        dpkg-query -W -f '${Status}\n' "$package" "${package}t64" 2>/dev/null |
            grep -c "ok installed" >/dev/null || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if [ "$(id -u)" = 0 ]; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}" >/dev/null
    else
        echo "If what follows fails, run: sudo apt-get install ${missing[*]}" >&2
    fi
}

# Makes the environment $1 unless it is current, installs the other arguments, and activates it.
need_environment() {
    local folder=$1 python=${PYTHON:-python3} stamp
    shift
    stamp="$(cksum <pyproject.toml) $PWD $*"
    if [ "$(cat "$folder/installed" 2>/dev/null)" != "$stamp" ]; then
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
            echo "Python 3.11 or later is needed. Set PYTHON to one." >&2
            exit 1
        }
        "$python" -c 'import ensurepip' 2>/dev/null || need_system_packages python3-venv
        echo "Installing into $folder. The first time takes a few minutes."
        "$python" -m venv "$folder"
        "$folder/bin/python" -m pip install --quiet --disable-pip-version-check "$@"
        echo "$stamp" >"$folder/installed"
    fi
    export PATH="$PWD/$folder/bin:$PATH"
}
