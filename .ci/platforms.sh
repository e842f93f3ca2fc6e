# The stages of .ci/run for other platforms. They use Debian's packages and conda-forge's Pythons.

foreign_version=3.12 # new enough for the newest NumPy, and old enough for Wine 8

install_from_debian() {
    local as_root=()
    ((EUID == 0)) || as_root=(sudo)
    if [[ $(dpkg-query -Wf '${db:Status-Status}\n' "$@" | grep -cx installed) != "$#" ]]; then
        "${as_root[@]}" apt-get update -qq
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --no-install-recommends "$@"
    fi
}

# foreign_python FOLDER PLATFORM, with conda's name for the platform.
foreign_python() {
    CONDA_OVERRIDE_GLIBC=2.36 CONDA_OVERRIDE_OSX=14.0 \
        from_conda_forge "$1" --platform "$2" "python=$foreign_version"
}

# unpack_wheels FOLDER PIP-ARGUMENTS...: installs them for a Python that cannot run its own pip here.
unpack_wheels() {
    local wheels wheel
    wheels=$(mktemp -d -p "$work")
    "$tools/pip" download --quiet --dest "$wheels" --only-binary :all: \
        --python-version "$foreign_version" "${@:2}"
    for wheel in "$wheels"/*.whl; do
        "$tools/python" -m zipfile -e "$wheel" "$1"
    done
}

# cross_build TARGET PYTHON [FLAG...]: unpacks the sdist, goes there, and builds dist/*.whl.
cross_build() {
    cd "$(mktemp -d -p "$work")"
    unpack_sdist .
    if is_compiled; then # Cython's C is the same for every platform
        mkdir build
        cp -r "$work/source/build/cython" build
    fi
    "$tools/python" "$root/.ci/cross_build.py" "$1" "$2" dist "${@:3}"
}

stage_mingw() {
    install_from_debian gcc-mingw-w64-x86-64-win32
    foreign_python "$work/mingw-python" win-64
    unpack_wheels "$work/mingw-python/Lib/site-packages" --platform win_amd64 numpy
    cross_build windows "$work/mingw-python" -O0
}

stage_macos() {
    "$tools/pip" install --quiet ziglang
    local python=$work/macos-python
    foreign_python "$python" osx-arm64
    unpack_wheels "$python/lib/python$foreign_version/site-packages" \
        --platform macosx_14_0_arm64 numpy
    ZIG_GLOBAL_CACHE_DIR=$work/zig cross_build macos "$python" -O0
}

# Python fails to start under Wine unless its three streams are pipes.
in_wine() {
    { : | wine "$@" 2>&1 >&3 | cat >&2; } 3>&1 | cat
}

stage_windows() {
    install_from_debian gcc-mingw-w64-x86-64-win32 wine wine64
    # Python, the command and every file that a test writes have spaces and accents in their paths.
    local python="$work/Python für Windows" temporary="Z:$work/Études de Łódź"
    foreign_python "$work/windows-python" win-64
    mv "$work/windows-python" "$python"
    rm "$python/DLLs/_wmi.pyd" # Wine 8 aborts in it
    requirements test > "$work/windows.txt"
    # pip reads the markers of requirements for this machine, so it would leave out the last two.
    unpack_wheels "$python/Lib/site-packages" --platform win_amd64 \
        -r "$work/windows.txt" pip colorama tzdata
    cross_build windows "$python"

    export WINEPREFIX=$work/wine WINEDEBUG=-all LC_ALL=C.UTF-8
    # No offer to install Mono or Gecko, no debugger, and Microsoft's C library in place of Wine's.
    export WINEDLLOVERRIDES="mscoree,mshtml,winedbg.exe=;ucrtbase=n,b"
    trap 'wineserver --kill || true' EXIT # this prefix's
    wine reg add 'HKCU\Software\Wine' /v Version /d win10 /f < /dev/null
    in_wine "$python/python.exe" -m pip install --no-index --no-deps dist/*.whl
    in_wine "$python/Scripts/expmip.exe" "Z:$root/.ci/model.nl" --json | is_the_models_optimum
    local pytest=("$python/python.exe" -m pytest -n 2 --dist worksteal --basetemp "$temporary")
    in_wine "${pytest[@]}" -m "not slow"
    in_wine "${pytest[@]}" -m slow "${tests_of_processes[@]}" \
        tests/{core/test_intervals_exactly,hosting/test_start_methods,models/test_command_line}.py
}

stage_arm() {
    install_from_debian qemu-user gcc-aarch64-linux-gnu lib{c6-dev,stdc++6}-arm64-cross
    local arm=$work/arm-python native=$work/native-python
    local packages=$arm/lib/python$foreign_version/site-packages
    foreign_python "$arm" linux-aarch64
    requirements > "$work/arm.txt"
    unpack_wheels "$packages" --platform=manylinux{_2_28,2014}_aarch64 \
        -r "$work/arm.txt" pytest pytest-xdist hypothesis mpmath
    # Python takes this script for itself, so that it can start other Pythons.
    # On qemu 7's default processor, NumPy's own matrix products come out wrong.
    local qemu="qemu-aarch64 -cpu neoverse-n1 -L /usr/aarch64-linux-gnu"
    printf '#!/bin/sh\nexec %s -0 "$0" %s "$@"\n' "$qemu" "$arm/bin/python3" > "$arm/bin/emulated"
    chmod +x "$arm/bin/emulated"
    cross_build arm "$arm" -O3
    "$tools/python" -m zipfile -e dist/*.whl "$packages"
    # qemu 7 aborts when the fork of a process with threads starts a thread.
    "$arm/bin/emulated" -m pytest -n 2 --dist worksteal --start-method spawn \
        -m "core and not slow" $(files_marked_core)

    from_conda_forge "$native" "python=$foreign_version" pip
    "$native/bin/python" -m pip install --quiet .
    "$native/bin/python" "$root/.ci/points.py" > on-x86-64.txt
    "$arm/bin/emulated" "$root/.ci/points.py" > on-arm.txt
    diff on-x86-64.txt on-arm.txt
}
