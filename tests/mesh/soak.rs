//! A short run of `netns-testbed soak`.

use std::time::Duration;

use netns_testbed::{Result, Soak, require};

#[test]
fn a_mesh_survives_kills_cuts_reloads_and_loss() -> Result {
    require!();
    let soak = Soak {
        topology: "random:12".into(),
        duration: Duration::from_secs(25),
        loss_percent: 10.0,
        seed: 1,
        auth: true,
        set: Vec::new(),
        odmrpd: Some(env!("CARGO_BIN_EXE_odmrpd").into()),
    };
    let outcome = soak.run(|_| {})?;
    assert!(outcome.passes(), "{outcome}");
    let made_faults = outcome.kills > 0 && outcome.cuts > 0 && outcome.reloads > 0;
    assert!(made_faults && outcome.delivery < 1.0, "{outcome}");
    Ok(())
}
