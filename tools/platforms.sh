#!/usr/bin/env bash
# Run tests/test_platforms.py on a wheel of this tree, on each system named:
#   lowest    the lowest versions that pyproject.toml allows, on this Python
#   newest    the newest Python; needs micromamba
#   windows   under wine; needs micromamba, and Debian's wine, wine64 and binutils-mingw-w64-x86-64
#   arm       under QEMU; needs micromamba, and Debian's qemu-user and libstdc++6-arm64-cross
# Each system is set up once, in the folder PLATFORMS.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
place=${PLATFORMS:-$root/.venv-platforms}
tests=(-m pytest -q --noconftest -p no:cacheprovider --rootdir . -c pytest.ini test_platforms.py)
unset PYTHONPATH

[ -x "$place/tools/bin/uv" ] || {
    "${PYTHON:-python3}" -m venv "$place/tools"
    "$place/tools/bin/pip" install --quiet --disable-pip-version-check uv
}
uv=("$place/tools/bin/uv" --quiet)
cd "$place"
rm -rf dist
"${uv[@]}" build --wheel --out-dir dist "$root"
wheel=$(echo dist/*.whl)
cp "$root/tests/test_platforms.py" .
echo "[pytest]" > pytest.ini

python_from_conda() { # The folder, then the arguments of `micromamba create`.
    [ -d "$1" ] || micromamba create --quiet --yes --prefix "$PWD/$1" --channel conda-forge "${@:2}"
}

install_for() { # A foreign platform, its site-packages, and any further packages.
    "${uv[@]}" pip install --python tools --python-platform "$1" --python-version 3.12 \
        --only-binary :all: --target "$2" --reinstall-package kalmanac "$wheel" pytest "${@:3}"
}

lowest() {
    "${uv[@]}" venv --clear --python tools lowest
    "${uv[@]}" pip install --python lowest --resolution lowest-direct \
        --requirements "$root/pyproject.toml" "pytest>=8.2"
    "${uv[@]}" pip install --python lowest --no-deps --reinstall "$wheel"
    lowest/bin/python "${tests[@]}"
}

newest() {
    python_from_conda newest "python>=3.15"
    "${uv[@]}" pip install --python newest/bin/python --only-binary :all: \
        --reinstall-package kalmanac "$wheel" pytest
    newest/bin/python "${tests[@]}"
}

windows() {
    python_from_conda windows --platform win-64 python=3.12
    install_for x86_64-pc-windows-msvc windows/Lib/site-packages tzdata
    export WINEPREFIX=$PWD/wine WINEDEBUG=-all
    if [ ! -d wine ]; then
        # Wine 8 lacks what _wmi, pydantic-core and NumPy call: hence this, the DLL, and ucrtbase.
        rm -f windows/DLLs/_wmi.pyd
        printf 'EXPORTS\nProcessPrng=advapi32.SystemFunction036\n' > random.def
        x86_64-w64-mingw32-ld -shared -e 0 random.def -o windows/bcryptprimitives.dll
        WINEDLLOVERRIDES=mscoree,mshtml= wine wineboot --init
        wine winecfg -v win10
    fi
    WINEDLLOVERRIDES=ucrtbase=n timeout 1200 wine windows/python.exe "${tests[@]}" < /dev/null 2>&1 | cat
}

arm() {
    python_from_conda arm --platform linux-aarch64 python=3.12
    install_for aarch64-manylinux_2_28 arm/lib/python3.12/site-packages
    # An emulated process cannot start another, so the tests of commands are left out.
    # On QEMU's default processor OpenBLAS takes its SME kernels, and with those a Filter overflows.
    qemu-aarch64 -L /usr/aarch64-linux-gnu -cpu neoverse-n1 arm/bin/python "${tests[@]}" \
        -k "native or libm or file or 1970"
}

for system in "${@:-lowest}"; do
    echo "== $system"
    "$system"
done
