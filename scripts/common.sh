# shellcheck shell=bash
# What the other scripts share. Sourcing it moves to the top of the repository.
cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
PATH=$PATH:/usr/sbin:/sbin

# Runs a command as root, with this PATH and CI.
as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        sudo env PATH="$PATH" CI="${CI-}" "$@"
    fi
}

CARGO_DEB_VERSION=3.8.0

# Whether the pinned cargo-deb is installed.
has_cargo_deb() {
    [[ $(cargo deb --version 2>/dev/null) == "cargo-deb $CARGO_DEB_VERSION" ]]
}

# Prints the folder that cargo builds in.
target_folder() {
    cargo metadata --no-deps --format-version 1 | jq -r .target_directory
}

# Prints the folder that `cargo build` puts programs in.
programs_folder() {
    echo "$(target_folder)/debug"
}
