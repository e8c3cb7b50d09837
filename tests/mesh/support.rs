//! What every topic shares.

use netns_testbed::{Mesh, Options, Result, Topology};

/// A mesh for this build's `odmrpd`, with no daemon running yet. A failing test prints the logs.
pub fn build(topology: Topology) -> Result<Mesh> {
    let options = Options {
        daemon: Some(env!("CARGO_BIN_EXE_odmrpd").into()),
        print_logs: true,
        ..Options::default()
    };
    Mesh::build_with(topology, options)
}

/// A mesh whose daemons all run, with `settings` (TOML) merged into each config.
pub fn start(topology: Topology, settings: &str) -> Result<Mesh> {
    let mesh = build(topology)?;
    mesh.configure(settings)?;
    mesh.start_all()?;
    Ok(mesh)
}

/// Makes two tests of each `fn story(settings: &str) -> Result`: `story::tc` and `story::vm::mroute`.
/// `settings` is the line of TOML that chooses the forwarder.
macro_rules! both_forwarders {
    ($($story:ident),+ $(,)?) => {$(
        mod $story {
            #[test]
            fn tc() -> netns_testbed::Result {
                netns_testbed::require!();
                super::$story("forwarder = \"tc\"\n")
            }

            mod vm {
                #[test]
                #[ignore = "needs Debian's kernel"]
                fn mroute() -> netns_testbed::Result {
                    netns_testbed::require!(netns_testbed::Need::MulticastRouting);
                    super::super::$story("forwarder = \"mroute\"\n")
                }
            }
        }
    )+};
}
