//! The nftables chains that lose a link's frames: at random, by their size, or for being unicast.
//!
//! With retries, a unicast frame has a draw for each of its tries, and all but the first are counted
//! as frames of its sender. They take no time, and the acknowledgement is never lost.

use crate::Impairment;

/// dot11ShortRetryLimit.
const TRIES: usize = 7;
const MILLION: u32 = 1_000_000;
/// To a bridge, a unicast frame is for some other host.
const UNICAST: &str = "meta pkttype other";
const COUNT_RETRY: &str = "counter name iifname map @retries";

/// The rules for a frame that no try gets across.
pub(super) fn hopeless(has_retries: bool) -> String {
    let retries = if has_retries { TRIES - 1 } else { 0 };
    format!("{UNICAST} {COUNT_RETRY}\n").repeat(retries) + "drop\n"
}

/// Replaces the rules for the frames from one of the bridge's ports to another.
pub(super) fn chain(from: &str, to: &str, impairment: &Impairment, has_retries: bool) -> String {
    let mut rules = Vec::new();
    if let Some(bytes) = impairment.largest_frame {
        rules.push(format!("meta length > {bytes} goto hopeless"));
    }
    if impairment.drops_unicast {
        rules.push(format!("{UNICAST} goto hopeless"));
    }
    let lost = (impairment.loss_percent / 100.0 * f64::from(MILLION)).round() as u32;
    if let Some(last) = lost.checked_sub(1) {
        let draw = format!("numgen random mod {MILLION}");
        for _ in (1..TRIES).filter(|_| has_retries) {
            rules.push(format!("{UNICAST} {draw} > {last} accept"));
            rules.push(format!("{UNICAST} {COUNT_RETRY}"));
        }
        rules.push(format!("{draw} <= {last} drop"));
    }
    let chain = format!("loss_{from}_{to}");
    let mut script = format!(
        "add chain bridge air {chain}
         flush chain bridge air {chain}
         add element bridge air lossy {{ {from} . {to} : jump {chain} }}\n"
    );
    script.extend((rules.iter()).map(|rule| format!("add rule bridge air {chain} {rule}\n")));
    script
}
