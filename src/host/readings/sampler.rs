//! The loop that reads every source and publishes what they say together.

use std::collections::BTreeSet;
use std::time::Instant;

use tokio::sync::watch;
use tokio::time::sleep;
use tracing::info;

use super::battery;
use super::file::ReadingsFile;
use super::gpsd::Gpsd;
use super::radio::{Radios, is_radio};
use super::snapshot::{Reading, Snapshot, Source};
use crate::config::ReadingsKeys;

/// The battery is read once in this many intervals. With no faster source, the loop sleeps that long.
const SLOW_INTERVALS: u32 = 10;

pub(super) async fn run(
    config: &ReadingsKeys,
    interfaces: &[String],
    out: &watch::Sender<Snapshot>,
) {
    let gpsd = Gpsd::default();
    let sampling = sample(config, interfaces, &gpsd, out);
    match &config.gpsd {
        Some(endpoint) => drop(tokio::join!(sampling, gpsd.follow(endpoint))),
        None => sampling.await,
    }
}

async fn sample(
    config: &ReadingsKeys,
    interfaces: &[String],
    gpsd: &Gpsd,
    out: &watch::Sender<Snapshot>,
) {
    let (start, slow) = (Instant::now(), config.interval * SLOW_INTERVALS);
    let fixed = Snapshot::given(&config.fixed, Source::Config, None);
    let mut file = config
        .file
        .as_deref()
        .map(|path| ReadingsFile::new(path, config.file_timeout));
    let (mut radios, mut power, mut power_due) = (Radios::default(), Snapshot::default(), start);
    let mut logged = BTreeSet::new();
    loop {
        if Instant::now() >= power_due {
            let charge = battery::read(&config.power_supply);
            power.battery = charge.map(|share| Reading::now(share, Source::PowerSupply));
            power_due = Instant::now() + slow;
        }
        let wireless: Vec<_> = interfaces.iter().filter(|name| is_radio(name)).collect();
        let given = file.as_mut().map(ReadingsFile::read).unwrap_or_default();
        let measured = radios
            .read(&wireless)
            .await
            .merge(&power)
            .merge(&gpsd.read());
        let snapshot = given.merge(&fixed).merge(&measured);
        // Some readings take a few samples to come.
        if start.elapsed() >= slow {
            log_unknown(&snapshot, &mut logged);
        }
        out.send_if_modified(|latest| std::mem::replace(latest, snapshot).host() != latest.host());
        let is_idle = wireless.is_empty() && file.is_none() && config.gpsd.is_none();
        sleep(if is_idle { slow } else { config.interval }).await;
    }
}

/// Names each reading in the log the first time that it is unknown.
fn log_unknown(snapshot: &Snapshot, logged: &mut BTreeSet<&'static str>) {
    let has_signal = snapshot
        .neighbors
        .values()
        .any(|neighbor| neighbor.signal.is_some());
    let readings = [
        ("battery", snapshot.battery.is_some()),
        ("speed", snapshot.speed.is_some()),
        ("position", snapshot.position.is_some()),
        ("channel busy time", snapshot.channel_busy.is_some()),
        ("neighbours' signal", has_signal),
    ];
    let news = readings
        .into_iter()
        .filter(|&(name, is_known)| !is_known && logged.insert(name));
    let names: Vec<_> = news.map(|(name, _)| name).collect();
    if !names.is_empty() {
        info!(
            "routing goes on without these readings, which [readings] can supply: {}",
            names.join(", ")
        );
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;

    use netns_testbed::{PATIENCE, Result, wait_until};

    use super::*;
    use crate::protocol::{BitRate, Dbm};

    fn spawn(settings: &str) -> watch::Receiver<Snapshot> {
        let config = toml::from_str(&format!("interval = '10ms'\n{settings}")).unwrap();
        super::super::spawn(config, Vec::new()).unwrap()
    }

    #[test]
    fn the_file_outranks_the_config_which_outranks_the_host() -> Result {
        let folder = tempfile::tempdir()?;
        let (root, file) = (folder.path(), folder.path().join("sensors.toml"));
        fs::create_dir(root.join("AC"))?;
        fs::write(root.join("AC/online"), "1")?;
        let readings = spawn(&format!(
            "power-supply = {root:?}\nfile = {file:?}\nfixed.speed = 2\n\
             fixed.neighbor.'10.1.0.2' = {{ signal-dbm = -50, bit-rate = '6Mb/s' }}"
        ));
        let battery = || {
            readings
                .borrow()
                .battery
                .map(|battery| (battery.value, battery.source))
        };
        wait_until(PATIENCE, || {
            Ok(battery() == Some((1.0, Source::PowerSupply)))
        })?;

        fs::write(
            &file,
            "battery-percent = 25\nneighbor.'02:02:02:02:02:02'.signal-dbm = -70",
        )?;
        wait_until(PATIENCE, || Ok(battery() == Some((0.25, Source::File))))?;
        let snapshot = readings.borrow().clone();
        assert_eq!(
            snapshot.speed,
            Some(Reading {
                value: 2.0,
                source: Source::Config,
                at: None
            })
        );
        let link = snapshot
            .neighbor("wlan0", [10, 1, 0, 2].into(), Some([2; 6]))
            .link();
        assert_eq!(
            (link.signal, link.bit_rate),
            (Some(Dbm(-70)), Some(BitRate::kbps(6000)))
        );
        Ok(())
    }

    #[test]
    fn speed_is_unknown_while_gpsd_is_away_and_returns_with_it() -> Result {
        let gpsd = TcpListener::bind("127.0.0.1:0")?;
        let readings = spawn(&format!("gpsd = '{}'", gpsd.local_addr()?));
        let speed = || readings.borrow().host().speed;
        for reported in [4.0, 9.0] {
            let (mut client, _) = gpsd.accept()?;
            let mut request = String::new();
            BufReader::new(&client).read_line(&mut request)?;
            assert!(request.starts_with("?WATCH="), "{request}");
            writeln!(client, "{}", "x".repeat(100_000))?;
            writeln!(client, r#"{{"class":"TPV","mode":3,"speed":{reported}}}"#)?;
            wait_until(PATIENCE, || Ok(speed() == Some(reported)))?;
            drop(client);
            wait_until(PATIENCE, || Ok(speed().is_none()))?;
        }
        Ok(())
    }
}
