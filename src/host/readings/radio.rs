//! Readings from the mesh interfaces that are Wi-Fi radios.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io};

use nix::net::if_::if_nametoindex;
use tokio::time::timeout;
use tracing::warn;

use super::drivers::Driver;
use super::nl80211::{Nl80211, Survey};
use super::snapshot::{NeighborKey, NeighborReadings, Reading, Snapshot, Source};
use super::usage::Usage;

/// The kernel lists a station for long after it has left.
const GONE: Duration = Duration::from_secs(10);
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// Busy time is a share of at least this much of the radio's time, since it counts whole milliseconds.
const BUSY_WINDOW_MS: u64 = 1000;

#[derive(Default)]
pub(super) struct Radios {
    netlink: Option<Nl80211>,
    channels: BTreeMap<String, Channel>,
    usage: BTreeMap<NeighborKey, Usage>,
    has_complained: bool,
}

pub fn is_radio(interface: &str) -> bool {
    Path::new("/sys/class/net")
        .join(interface)
        .join("phy80211")
        .exists()
}

fn has_joined(radio: &str) -> bool {
    let carrier = Path::new("/sys/class/net").join(radio).join("carrier");
    fs::read_to_string(carrier).is_ok_and(|carrier| carrier.trim() == "1")
}

impl Radios {
    /// The node's busy time is that of its busiest channel. No driver tells the rate of broadcasts.
    pub async fn read(&mut self, radios: &[&String]) -> Snapshot {
        let mut snapshot = Snapshot::default();
        for &radio in radios.iter().filter(|radio| has_joined(radio)) {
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
        (self.usage).retain(|key, _| snapshot.neighbors.contains_key(key));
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
        let driver = Driver::of(radio);
        if driver == Driver::Broadcom && !driver.tells_stations_apart(netlink.mode(ifindex).await?)
        {
            return Ok(());
        }
        let stations = netlink.stations(ifindex).await?;
        for station in stations.iter().filter(|station| station.idle < GONE) {
            let key = NeighborKey::Station(radio.into(), station.mac);
            let (source, now) = (Source::Nl80211, Instant::now());
            let is_in_use =
                (self.usage.entry(key.clone()).or_default()).note(crate::host::now(), station.sent);
            let (at, rate) = (now.checked_sub(station.idle), driver.true_rate(station));
            let readings = NeighborReadings {
                signal: station.signal.map(|value| Reading { value, source, at }),
                bit_rate: (rate.filter(|_| is_in_use)).map(|value| Reading { value, source, at }),
            };
            snapshot.neighbors.insert(key, readings);
        }
        // Many drivers have no survey.
        if driver.may_survey()
            && let Ok(Some(survey)) = netlink.survey(ifindex).await
        {
            self.channels.entry(radio.into()).or_default().note(survey);
        }
        Ok(())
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
