//! The `[readings]` table, and the values that it or a file may give outright.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

use crate::protocol::{BitRate, Dbm};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct ReadingsKeys {
    /// How often the radios and the file are read.
    #[serde(deserialize_with = "interval")]
    #[serde(serialize_with = "humantime_serde::serialize")]
    pub interval: Duration,
    pub power_supply: PathBuf,
    /// `host:port`.
    #[serde(deserialize_with = "endpoint")]
    pub gpsd: Option<String>,
    pub file: Option<PathBuf>,
    /// A file that has not been written for this long is passed over.
    #[serde(with = "humantime_serde")]
    pub file_timeout: Option<Duration>,
    pub fixed: GivenReadings,
}

impl Default for ReadingsKeys {
    fn default() -> Self {
        Self {
            interval: Duration::from_millis(500),
            power_supply: "/sys/class/power_supply".into(),
            gpsd: None,
            file: None,
            file_timeout: None,
            fixed: GivenReadings::default(),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct GivenReadings {
    #[serde(deserialize_with = "percent")]
    pub battery_percent: Option<f64>,
    /// Metres a second.
    #[serde(deserialize_with = "speed")]
    pub speed: Option<f64>,
    #[serde(deserialize_with = "position")]
    pub position: Option<Position>,
    pub bit_rate: Option<BitRate>,
    #[serde(deserialize_with = "percent")]
    pub channel_busy_percent: Option<f64>,
    pub neighbor: BTreeMap<NeighborAddress, GivenNeighbor>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct GivenNeighbor {
    #[serde(deserialize_with = "signal")]
    pub signal_dbm: Option<Dbm>,
    pub bit_rate: Option<BitRate>,
}

/// In degrees, north and east.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Position {
    pub latitude: f64,
    pub longitude: f64,
}

impl Position {
    pub fn is_on_earth(&self) -> bool {
        self.latitude.abs() <= 90.0 && self.longitude.abs() <= 180.0
    }
}

/// How a file names a neighbour.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(untagged)]
pub enum NeighborAddress {
    Ip(IpAddr),
    Mac([u8; 6]),
}

impl<'de> Deserialize<'de> for NeighborAddress {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input)?;
        let octets = text
            .split(':')
            .map(|octet| u8::from_str_radix(octet, 16).ok());
        let mac = octets
            .collect::<Option<Vec<u8>>>()
            .and_then(|octets| octets.try_into().ok());
        mac.map(Self::Mac).or(text.parse().ok().map(Self::Ip)).ok_or_else(|| {
            Error::custom(format!(
                "`{text}` is not an IP or MAC address; write it in quotes, as in neighbor.\"10.1.0.2\""
            ))
        })
    }
}

fn checked<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
    is_valid: impl Fn(&T) -> bool,
    rule: &str,
) -> Result<Option<T>, D::Error> {
    let value = T::deserialize(input)?;
    is_valid(&value)
        .then_some(Some(value))
        .ok_or_else(|| Error::custom(rule))
}

fn percent<'de, D: Deserializer<'de>>(input: D) -> Result<Option<f64>, D::Error> {
    checked(
        input,
        |p| (0.0..=100.0).contains(p),
        "a percentage is between 0 and 100",
    )
}

fn speed<'de, D: Deserializer<'de>>(input: D) -> Result<Option<f64>, D::Error> {
    let rule = "a speed is a number of metres a second, 0 or more";
    checked(input, |speed| (0.0..f64::INFINITY).contains(speed), rule)
}

fn position<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Position>, D::Error> {
    checked(
        input,
        Position::is_on_earth,
        "a latitude is within 90 degrees of 0, and a longitude within 180",
    )
}

fn signal<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Dbm>, D::Error> {
    let dbm = checked(
        input,
        |dbm: &f64| (-127.0..=0.0).contains(dbm),
        "a signal is between -127 and 0 dBm",
    )?;
    Ok(dbm.map(|dbm| Dbm(dbm.round() as i8)))
}

fn endpoint<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let has_port = |text: &String| {
        text.rsplit_once(':')
            .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
    };
    checked(
        input,
        has_port,
        "write gpsd's host and port, as in \"localhost:2947\"",
    )
}

fn interval<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let interval = humantime_serde::deserialize(input)?;
    if (Duration::from_millis(10)..=Duration::from_secs(60)).contains(&interval) {
        return Ok(interval);
    }
    Err(Error::custom(
        "the interval of readings is between 10ms and 60s",
    ))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Document;

    #[test]
    fn an_impossible_value_is_refused_with_its_line() {
        for (line, complaint) in [
            ("fixed.battery-percent = 101", "between 0 and 100"),
            ("fixed.speed = nan", "metres a second"),
            (
                "fixed.position = { latitude = 91, longitude = 0 }",
                "latitude",
            ),
            (
                "fixed.neighbor.\"10.1.0.2\".signal-dbm = 60",
                "between -127 and 0",
            ),
            ("fixed.neighbor.10.1.0.2.signal-dbm = -60", "in quotes"),
            (
                "fixed.battery-procent = 5",
                "did you mean `battery-percent`",
            ),
            ("gpsd = \"localhost\"", "host and port"),
            ("interval = \"0s\"", "between 10ms"),
        ] {
            let document = Document::new(Path::new("f"), format!("file = \"x\"\n{line}"));
            let error = document.parse::<ReadingsKeys>().unwrap_err();
            assert!(
                error.line == Some(2) && error.message.contains(complaint),
                "{error}"
            );
        }
    }
}
