//! Makes the veths keep frames in order, as a radio or a cable does.
//!
//! A veth queues each frame on the CPU that sent it. When a sender moves to another CPU, or a qdisc's
//! timer fires on one, its next frames can overtake those that still wait on the first. Receive
//! packet steering puts all that the bridges' ports receive into one CPU's queue.

use nix::sched::sched_getcpu;

use crate::error::Context;
use crate::{Mesh, Result};

/// The mesh takes the CPU that this thread is on, so that several meshes spread out.
pub(crate) fn to_one_cpu(mesh: &Mesh) -> Result {
    let mask = mask(sched_getcpu().context("find this thread's CPU")?);
    // A kernel for a single CPU has no such files, and needs none.
    let script = format!(
        "for queue in /sys/class/net/*/queues/rx-*/rps_cpus; do
             if [ -e \"$queue\" ]; then echo {mask} >\"$queue\"; fi
         done"
    );
    let switches = [mesh.air(), mesh.switch()];
    (switches.iter()).try_for_each(|switch| switch.shell(&script).map(drop))
}

/// A set of one CPU as sysfs takes it: 32-bit words in hexadecimal, the highest first.
fn mask(cpu: usize) -> String {
    format!("{:x}{}", 1u32 << (cpu % 32), ",00000000".repeat(cpu / 32))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_mask_grows_by_a_word_for_every_32_cpus() {
        assert_eq!([0, 5, 33].map(super::mask), ["1", "20", "2,00000000"]);
    }
}
