# shellcheck shell=bash
# Building for another processor. Source it after common.sh.

# Sets up building for a Debian architecture. `run_built` is then the prefix that runs what is built.
#
# rustup's toolchain is left alone. Debian's compiler is unpacked into the target folder, with the
# standard library that Debian has built for that architecture.
# shellcheck disable=SC2034 # the caller reads what it sets
build_for() {
    local architecture=$1 emulator triplet rust library
    case $architecture in
    amd64) target=x86_64-unknown-linux-gnu triplet=x86_64-linux-gnu emulator=qemu-x86_64 ;;
    arm64) target=aarch64-unknown-linux-gnu triplet=aarch64-linux-gnu emulator=qemu-aarch64 ;;
    armhf) target=armv7-unknown-linux-gnueabihf triplet=arm-linux-gnueabihf emulator=qemu-arm ;;
    *)
        echo "$0: cannot build for \`$architecture\`; choose amd64, arm64 or armhf" >&2
        exit 2
        ;;
    esac
    linker=$triplet-gcc
    if [[ $architecture == "$(dpkg --print-architecture)" ]]; then
        run_built=()
        return
    fi
    run_built=("$emulator" -L "/usr/$triplet")
    scripts/setup "cross-$architecture" >&2

    rust=$(target_folder)/cross/rust-$architecture
    library=$(apt-cache depends libstd-rust-web-dev | awk '$1 == "Depends:" && !found++ { print $2 }')
    scripts/unpack-debs "$rust" rustc-web libstd-rust-web-dev "libstd-rust-web-dev:$architecture" "$library" \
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

# Builds odmrpd with cargo's profile $1, these flags for rustc and any further ones for cargo, and prints its path.
build_program() {
    local profile=$1 flags=$2 folder
    shift 2
    folder=$(target_folder)/cross/build-$target
    RUSTFLAGS="-C linker=$linker $flags" cargo build --locked --package odmrpd --target "$target" \
        --target-dir "$folder" --profile "$profile" "$@" >&2 || exit
    echo "$folder/$target/$profile/odmrpd"
}
