//! How busy the channel is about this node.

use std::time::Duration;

use crate::protocol::Time;

/// Readings and packets are averaged over about this long.
const MEMORY: Duration = Duration::from_secs(1);
/// A rise in the load is also followed over this shorter time.
pub const SHORT_MEMORY: Duration = Duration::from_millis(250);
/// A node hears each packet of a flow about this many times, from the relays round it.
const COPIES_HEARD: f64 = 4.0;
/// A flow's relays send one after another, so its frames keep clear of this part of its own measured load,
/// and of this part of its counted load on the backbone.
const OWN_MISSED: f64 = 0.4;
const OWN_COUNTED_MISSED: f64 = 0.7;

/// Requests for repair are remembered for about this long.
const REQUESTS_MEMORY: Duration = Duration::from_secs(4);
/// Even on a poor link, a packet is mended by so many requests. The second is how many more prove little.
const REQUESTS_PER_PACKET: f64 = 4.0;
const FEW_REQUESTS: f64 = 4.0;

/// Seconds of airtime that fade. A count adds a second for each event.
#[derive(Debug, Default)]
struct Average {
    seconds: f64,
    as_of: Time,
}

impl Average {
    fn add(&mut self, memory: Duration, now: Time, airtime: Duration) {
        (self.seconds, self.as_of) = (self.left(memory, now) + airtime.as_secs_f64(), now);
    }

    fn left(&self, memory: Duration, now: Time) -> f64 {
        self.seconds * (-(now - self.as_of).div_duration_f64(memory)).exp()
    }

    fn share(&self, memory: Duration, now: Time) -> f64 {
        self.left(memory, now) / memory.as_secs_f64()
    }
}

#[derive(Debug, Default)]
pub struct Load {
    /// The radio's own measure, if it has one: its average, and its latest reading.
    measured: Option<f64>,
    latest: f64,
    /// The packets that have come.
    counted: Average,
    /// Those and the packets that were lost on their way here, over each of the two times.
    offered: Average,
    offered_lately: Average,
    /// Repaired packets that are yet to be counted. They were offered when they were lost, and not again.
    repaired: Duration,
    /// This node's requests for repair, and the packets that they have brought.
    requests: Average,
    mended: Average,
}

impl Load {
    pub fn measure(&mut self, busy: Option<f64>) {
        self.measured = busy.map(|busy| self.measured.map_or(busy, |old| f64::midpoint(old, busy)));
        self.latest = busy.unwrap_or(0.0);
    }

    /// Packets came that take `airtime` to broadcast once.
    pub fn count(&mut self, now: Time, airtime: Duration) {
        self.counted.add(MEMORY, now, airtime);
        let repaired = self.repaired.min(airtime);
        self.repaired -= repaired;
        self.count_offered(now, airtime - repaired);
    }

    /// Such packets were sent, whether or not they came. A node that collisions starve would otherwise find
    /// the channel idle.
    pub fn count_offered(&mut self, now: Time, airtime: Duration) {
        self.offered.add(MEMORY, now, airtime);
        self.offered_lately.add(SHORT_MEMORY, now, airtime);
    }

    /// Lost packets have come after all, and are about to be counted as if they were new.
    pub fn discount_repaired(&mut self, airtime: Duration) {
        self.repaired += airtime;
    }

    pub fn count_request(&mut self, now: Time) {
        (self.requests).add(REQUESTS_MEMORY, now, Duration::from_secs(1));
    }

    pub fn count_mended(&mut self, now: Time, packets: u64) {
        (self.mended).add(REQUESTS_MEMORY, now, Duration::from_secs(packets));
    }

    /// The share of the recent requests that no lossy link explains.
    fn in_vain(&self, now: Time) -> f64 {
        let [requests, mended] =
            [&self.requests, &self.mended].map(|one| one.left(REQUESTS_MEMORY, now));
        (requests - REQUESTS_PER_PACKET * mended).max(0.0) / (requests + FEW_REQUESTS)
    }

    /// Like `share`, with the lost packets. It rises quickly and falls slowly.
    fn offered_share(&self, now: Time) -> f64 {
        let lately = self.offered_lately.share(SHORT_MEMORY, now);
        self.offered.share(MEMORY, now).max(lately)
    }

    /// The share of time that broadcasting the counted packets once would take.
    pub fn share(&self, now: Time) -> f64 {
        self.counted.share(MEMORY, now)
    }

    /// The same for packets that began to come only `age` ago, and so have yet to fill the average.
    pub fn share_at_age(&self, now: Time, age: Duration) -> f64 {
        self.share(now) / -(-age.div_duration_f64(MEMORY)).exp_m1()
    }

    /// The part of `busy` that is not due to the packets which `own` has counted.
    pub fn busy_besides(&self, own: &Self, now: Time) -> f64 {
        let own_part = own.share(now) / self.share(now).max(f64::MIN_POSITIVE);
        self.busy(now) * (1.0 - own_part).max(0.0)
    }

    /// The share of time that the mesh's own flows keep the channel busy, as far as further frames of the
    /// flow whose load is `own` would meet theirs.
    ///
    /// The radio also measures other networks. The count takes each packet for a broadcast, though it may
    /// go at many times the rate. So the lower of the two holds. But the count misses distant nodes and
    /// control frames, so the radio is believed as far as requests for repair are in vain.
    pub fn contention(&self, own: &Self, is_on_tree: bool, now: Time) -> f64 {
        let offered = self.offered_share(now);
        let own_part = (own.offered_share(now) / offered.max(f64::MIN_POSITIVE)).min(1.0);
        let counted = COPIES_HEARD * offered;
        match self.measured.map(|mean| mean.max(self.latest)) {
            Some(measured) => {
                let ours = counted.max(measured * self.in_vain(now));
                measured.min(ours) * (1.0 - own_part * OWN_MISSED)
            }
            None if is_on_tree => counted * (1.0 - own_part),
            None => counted * (1.0 - own_part * OWN_COUNTED_MISSED),
        }
    }

    /// The share of time, from 0 up. Many drivers measure none, and those that do also count distant
    /// frames that harm nothing, so the flows heard here have an equal say.
    pub fn busy(&self, now: Time) -> f64 {
        let counted = COPIES_HEARD * self.share(now);
        self.measured
            .map_or(counted, |measured| f64::midpoint(measured, counted))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_channel_counts_against_repair_only_while_requests_are_in_vain() {
        let contention = |mended, later| {
            let mut load = Load::default();
            load.measure(Some(0.5));
            (0..30).for_each(|_| load.count_request(Time::default()));
            load.count_mended(Time::default(), mended);
            load.contention(&Load::default(), false, Time::default() + later)
        };
        assert_eq!(contention(10, Duration::ZERO), 0.0);
        assert!(contention(2, Duration::ZERO) > 0.3);
        assert!(contention(2, 5 * REQUESTS_MEMORY) < 0.02);
    }
}
