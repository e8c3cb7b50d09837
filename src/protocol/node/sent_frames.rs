//! The broadcasts that this node has sent, which its Hellos tell so that neighbours can count their
//! losses. Where its large packets go only in unicast frames, it broadcasts a probe now and then.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::{FrameSize, InterfaceId, Time};

/// A probe is due when no large frame has been broadcast for this long.
const PROBE_INTERVAL: Duration = Duration::from_secs(15);
/// A large frame is news after this long without one.
const SPELL: Duration = Duration::from_secs(40);

#[derive(Debug, Default)]
pub struct SentFrames {
    /// The data path's totals, by [`FrameSize`].
    data: BTreeMap<InterfaceId, [u32; 2]>,
    probes: u16,
    last_large: Option<Time>,
    /// The IP length of a probe that is due.
    probe: Option<u64>,
}

impl SentFrames {
    /// True if large frames have just begun to be broadcast. The neighbours may know nothing of them.
    pub fn update(&mut self, now: Time, id: InterfaceId, totals: [u32; 2]) -> bool {
        let large = FrameSize::Large as usize;
        let old = self.data.insert(id, totals).unwrap_or_default();
        old[large] != totals[large]
            && self
                .last_large
                .replace(now)
                .is_none_or(|at| now - at > SPELL)
    }

    /// As a Hello tells them.
    pub fn totals(&self, id: InterfaceId) -> [u16; 2] {
        let [small, large] = self.data.get(&id).copied().unwrap_or_default();
        [small as u16, (large as u16).wrapping_add(self.probes)]
    }

    /// Packets of this length are being sent in unicast frames.
    pub fn note_unicasts(&mut self, now: Time, ip_length: u64) {
        if FrameSize::of(ip_length) == FrameSize::Large
            && self.last_large.is_none_or(|at| now - at >= PROBE_INTERVAL)
        {
            (self.probe, self.last_large) = (Some(ip_length), Some(now));
        }
    }

    /// The IP length of a probe that the caller is to send on every interface.
    pub fn take_probe(&mut self) -> Option<u64> {
        self.probes = self.probes.wrapping_add(self.probe.is_some().into());
        self.probe.take()
    }
}
