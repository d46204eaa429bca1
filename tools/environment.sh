# shellcheck shell=bash
# Sourced by tools/run and tools/test: keeps .venv in step with setup.cfg.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${HPCINST_VENV:-$root/.venv}

fail() {
    echo "hpcinst: $*" >&2
    exit 2
}

has_fftw_headers() {
    [[ -n ${FFTW_DIR:-}${FFTW_ROOT:-}${FFTW_INCLUDE_DIR:-} ]] ||
        echo '#include <fftw3.h>' | "${CC:-cc}" -E - >/dev/null 2>&1
}

# mpi4py-fft has no wheel, so it is compiled against FFTW.
install_fftw_headers() {
    has_fftw_headers && return
    echo "Installing FFTW's headers" >&2
    local as_root=()
    [[ $(id -u) == 0 ]] || as_root=(sudo)
    if command -v apt-get >/dev/null; then
        "${as_root[@]}" apt-get update -qq || true
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq g++ libfftw3-dev
    elif command -v dnf >/dev/null; then
        "${as_root[@]}" dnf install -y gcc-c++ fftw-devel
    elif command -v brew >/dev/null; then
        brew install fftw && FFTW_DIR=$(brew --prefix fftw) && export FFTW_DIR
    else
        false
    fi >&2 || fail "could not install FFTW's headers. Install them and a C compiler, or set FFTW_DIR."
}

make_venv() {
    [[ -x $venv/bin/pip ]] && return
    local python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "Python 3.11 or later is needed. Set PYTHON to one."
    "$python" -m venv "$venv" >&2 ||
        fail "could not create $venv. On Debian or Ubuntu, install python3-venv."
}

# set_up [EXTRA...]: install the package with these extras, unless that is done already.
set_up() {
    local wanted extra missing=() packages=()
    wanted="$(cksum <"$root/setup.cfg") $root"
    for extra in base "$@"; do
        [[ $(cat "$venv/.installed-$extra" 2>/dev/null) == "$wanted" ]] || missing+=("$extra")
    done
    if ((${#missing[@]})); then
        echo "Setting up $venv (${missing[*]})" >&2
        make_venv
        if [[ " ${missing[*]} " == *" mpi "* ]]; then
            install_fftw_headers
            # The wheel would hide a site's MPI, so it is only for machines without one.
            command -v mpiexec >/dev/null || packages+=(mpich)
        fi
        local IFS=,
        "$venv/bin/pip" install --quiet --disable-pip-version-check \
            --editable "$root${*:+[$*]}" ${packages[@]+"${packages[@]}"} >&2 ||
            fail "pip could not install the package; its message is above."
        for extra in "${missing[@]}"; do
            echo "$wanted" >"$venv/.installed-$extra"
        done
    fi
    export PATH=$venv/bin:$PATH
}

# Open MPI refuses root, as in containers, and more ranks than cores. Other MPIs ignore these.
allow_small_machines() {
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
}
