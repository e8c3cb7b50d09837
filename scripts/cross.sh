# shellcheck shell=bash
# Building for another processor. Source it after common.sh.

ZIG_VERSION=0.14.1
# What cargo and rustc need besides, for a static program.
with_std=() with_libraries=''

# Sets up building for Debian on amd64, arm64 or armhf. `run_built` is then the prefix that runs what is built.
#
# rustup's toolchain is left alone. Debian's compiler is unpacked into the target folder, with the
# standard library that Debian has built for that architecture.
# shellcheck disable=SC2034 # the caller reads what it sets
build_for() {
    local architecture=$1 emulator triplet
    case $architecture in
    amd64) target=x86_64-unknown-linux-gnu triplet=x86_64-linux-gnu emulator=qemu-x86_64 ;;
    arm64) target=aarch64-unknown-linux-gnu triplet=aarch64-linux-gnu emulator=qemu-aarch64 ;;
    armhf) target=armv7-unknown-linux-gnueabihf triplet=arm-linux-gnueabihf emulator=qemu-arm ;;
    esac
    linker=$triplet-gcc
    if [[ $architecture == "$(dpkg --print-architecture)" ]]; then
        run_built=()
        return
    fi
    run_built=("$emulator" -L "/usr/$triplet")
    scripts/setup "cross-$architecture" >&2

    use_debian_rustc "$architecture" "libstd-rust-web-dev:$architecture"
}

# Unpacks Debian's compiler and the package $2 into a folder named after $1, and has cargo use it.
use_debian_rustc() {
    local rust library
    rust=$(target_folder)/cross/rust-$1
    library=$(apt-cache depends libstd-rust-web-dev | awk '$1 == "Depends:" && !found++ { print $2 }')
    scripts/unpack-debs "$rust" rustc-web libstd-rust-web-dev "$2" "$library" \
        "$(apt-cache depends "$library" | awk '$2 ~ /^libllvm/ { print $2 }')"
    export RUSTC=$rust/rustc
    if [[ ! -e $RUSTC ]]; then
        cat >"$RUSTC" <<'SCRIPT'
#!/bin/sh
root=$(dirname "$0")/usr
LD_LIBRARY_PATH=$root/lib:$root/lib/$(gcc -print-multiarch) exec "$root/bin/rustc" --sysroot "$root" "$@"
SCRIPT
        chmod +x "$RUSTC"
    fi
}

# Sets up building a static program for an architecture, as `build_for` does.
#
# Zig brings musl, which is far smaller than Debian's C library, and needs no floating-point unit, which routers' MIPS
# processors lack. Rust's standard library is built from its source, for size and without backtraces.
# shellcheck disable=SC2034 # the caller reads what it sets
build_static_for() {
    local architecture=$1 zig
    case $architecture in
    amd64) target=x86_64-unknown-linux-musl ZIG_TARGET=x86_64-linux-musl ZIG_CPU=baseline run_built=(qemu-x86_64) ;;
    arm64) target=aarch64-unknown-linux-musl ZIG_TARGET=aarch64-linux-musl ZIG_CPU=baseline run_built=(qemu-aarch64) ;;
    armhf) target=armv7-unknown-linux-musleabihf ZIG_TARGET=arm-linux-musleabihf ZIG_CPU=generic+v7a+vfp3d16-neon-d32 run_built=(qemu-arm) ;;
    mipsel) target=mipsel-unknown-linux-musl ZIG_TARGET=mipsel-linux-musleabi ZIG_CPU=mips32r2+soft_float run_built=(qemu-mipsel -cpu 24Kc) ;;
    *)
        echo "$0: cannot build for \`$architecture\`; choose amd64, arm64, armhf or mipsel" >&2
        exit 2
        ;;
    esac
    scripts/setup cross-static >&2
    use_debian_rustc static rust-web-src
    zig=$(target_folder)/cross/zig-$ZIG_VERSION
    [[ -d $zig ]] || python3 -m pip install --quiet --no-deps --no-compile --target "$zig" "ziglang==$ZIG_VERSION" >&2
    linker=$PWD/packaging/small/link-static
    export ZIG=$zig/ziglang/zig ZIG_TARGET ZIG_CPU ZIG_GLOBAL_CACHE_DIR=$zig/cache RUSTC_BOOTSTRAP=1
    with_std=('-Zbuild-std=std,panic_abort' -Zbuild-std-features=optimize_for_size)
    # The program aborts on a panic, so it needs no tables for unwinding.
    with_libraries="-C link-self-contained=no -C target-feature=+crt-static -C relocation-model=static -C force-unwind-tables=no"
}

# Builds odmrpd with cargo's profile $1, these flags for rustc and any further ones for cargo, and prints its path.
build_program() {
    local profile=$1 flags=$2 folder
    shift 2
    folder=$(target_folder)/cross/build-$target
    RUSTFLAGS="-C linker=$linker $with_libraries $flags" cargo build "${with_std[@]}" --locked --package odmrpd \
        --target "$target" --target-dir "$folder" --profile "$profile" "$@" >&2 || exit
    echo "$folder/$target/$profile/odmrpd"
}
