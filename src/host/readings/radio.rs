//! Readings from the mesh interfaces that are Wi-Fi radios.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::net::if_::if_nametoindex;
use tokio::time::timeout;
use tracing::warn;

use super::nl80211::{Nl80211, Station, Survey};
use super::snapshot::{NeighborKey, NeighborReadings, Reading, Snapshot, Source};

/// The kernel lists a station for long after it has left.
const GONE: Duration = Duration::from_secs(10);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// Busy time is a share of at least this much of the radio's time, since it counts whole milliseconds.
const BUSY_WINDOW_MS: u64 = 1000;

#[derive(Default)]
pub(super) struct Radios {
    netlink: Option<Nl80211>,
    channels: BTreeMap<String, Channel>,
    has_complained: bool,
}

pub(super) fn is_radio(interface: &str) -> bool {
    Path::new("/sys/class/net")
        .join(interface)
        .join("phy80211")
        .exists()
}

impl Radios {
    /// The node's own bit rate is that to its slowest neighbour, and its busy time that of its busiest channel.
    pub async fn read(&mut self, radios: &[&String]) -> Snapshot {
        let mut snapshot = Snapshot::default();
        for &radio in radios {
            let answer = timeout(ANSWER_TIMEOUT, self.ask(radio, &mut snapshot)).await;
            if let Err(error) = answer.unwrap_or_else(|late| Err(late.into())) {
                self.netlink = None;
                if !std::mem::replace(&mut self.has_complained, true) {
                    warn!(
                        interface = radio,
                        "cannot read the radio over nl80211: {error}"
                    );
                }
            }
        }
        let rates = snapshot
            .neighbors
            .values()
            .filter_map(|neighbor| neighbor.bit_rate);
        snapshot.bit_rate = rates.min_by_key(|rate| rate.value);
        let shares = self.channels.values().filter_map(|channel| channel.busy);
        let shares = shares.filter(|share| share.age() < Some(GONE));
        snapshot.channel_busy = shares.max_by(|a, b| a.value.total_cmp(&b.value));
        snapshot
    }

    async fn ask(&mut self, radio: &str, snapshot: &mut Snapshot) -> io::Result<()> {
        let ifindex = if_nametoindex(radio)?;
        let netlink = match &mut self.netlink {
            Some(netlink) => netlink,
            none => none.insert(Nl80211::connect()?),
        };
        for station in netlink
            .stations(ifindex)
            .await?
            .iter()
            .filter(|station| station.idle < GONE)
        {
            snapshot.neighbors.insert(
                NeighborKey::Station(radio.into(), station.mac),
                readings(station),
            );
        }
        // Many drivers have no survey.
        if let Ok(Some(survey)) = netlink.survey(ifindex).await {
            self.channels.entry(radio.into()).or_default().note(survey);
        }
        Ok(())
    }
}

fn readings(station: &Station) -> NeighborReadings {
    let (source, at) = (Source::Nl80211, Instant::now().checked_sub(station.idle));
    NeighborReadings {
        signal: station.signal.map(|value| Reading { value, source, at }),
        bit_rate: station.bit_rate.map(|value| Reading { value, source, at }),
    }
}

#[derive(Default)]
struct Channel {
    window_start: Option<Survey>,
    busy: Option<Reading<f64>>,
}

impl Channel {
    fn note(&mut self, survey: Survey) {
        let start = *self.window_start.get_or_insert(survey);
        // The counters start again when the radio restarts or changes channel.
        match survey
            .active_ms
            .checked_sub(start.active_ms)
            .zip(survey.busy_ms.checked_sub(start.busy_ms))
        {
            Some((active, _)) if active < BUSY_WINDOW_MS => return,
            Some((active, busy)) => {
                let share = (busy as f64 / active as f64).min(1.0);
                self.busy = Some(Reading::now(share, Source::Nl80211));
            }
            None => {}
        }
        self.window_start = Some(survey);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn busy_time_is_of_the_last_window_and_survives_a_reset() {
        let mut channel = Channel::default();
        for (active_ms, busy_ms, share) in [
            (50_000, 45_000, None),
            (50_500, 45_200, None),
            (51_000, 45_250, Some(0.25)),
            (100, 100, Some(0.25)),
            (2100, 1100, Some(0.5)),
        ] {
            channel.note(Survey { active_ms, busy_ms });
            assert_eq!(channel.busy.map(|busy| busy.value), share);
        }
    }
}
