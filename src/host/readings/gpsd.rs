//! Speed and position from gpsd's TPV reports (gpsd_json(5)).

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::time::Duration;

use serde::Deserialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::snapshot::{Reading, Snapshot, Source};
use crate::config::Position;

const WATCH: &[u8] = b"?WATCH={\"enable\":true,\"json\":true};\n";
const RETRY: Duration = Duration::from_secs(1);
/// Receivers report about once a second. After this long a fix is void and a connection dead.
const SILENCE: Duration = Duration::from_secs(10);
/// gpsd's longest reports, the sky views, are about 10 KB.
const MAX_LINE: u64 = 64 << 10;

/// The latest fix.
#[derive(Default)]
pub(super) struct Gpsd {
    speed: Cell<Option<Reading<f64>>>,
    position: Cell<Option<Reading<Position>>>,
}

#[derive(Deserialize)]
struct Report {
    class: String,
    /// 2 and 3 are fixes in that many dimensions.
    mode: u8,
    /// Metres a second over ground.
    speed: Option<f64>,
    lat: Option<f64>,
    lon: Option<f64>,
}

impl Gpsd {
    pub fn read(&self) -> Snapshot {
        Snapshot {
            speed: self.speed.get().filter(|speed| speed.age() < Some(SILENCE)),
            position: self
                .position
                .get()
                .filter(|position| position.age() < Some(SILENCE)),
            ..Snapshot::default()
        }
    }

    /// Stays connected to gpsd, and logs each outage once.
    pub async fn follow(&self, endpoint: &str) -> Infallible {
        let mut is_out = false;
        loop {
            let Err(error) = self.listen(endpoint, &mut is_out).await;
            self.speed.set(None);
            self.position.set(None);
            if !std::mem::replace(&mut is_out, true) {
                warn!(
                    gpsd = endpoint,
                    "no speed or position from gpsd ({error}); trying again"
                );
            }
            sleep(RETRY).await;
        }
    }

    async fn listen(&self, endpoint: &str, is_out: &mut bool) -> io::Result<Infallible> {
        let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "it is silent");
        let mut stream = timeout(SILENCE, TcpStream::connect(endpoint))
            .await
            .map_err(silent)??;
        stream.write_all(WATCH).await?;
        let (mut stream, mut line) = (BufReader::new(stream), Vec::new());
        loop {
            line.clear();
            let mut limited = (&mut stream).take(MAX_LINE);
            if timeout(SILENCE, limited.read_until(b'\n', &mut line))
                .await
                .map_err(silent)??
                == 0
            {
                return Err(io::Error::other("it closed the connection"));
            }
            if self.note(&line) && std::mem::take(is_out) {
                info!(gpsd = endpoint, "gpsd has a fix");
            }
        }
    }

    /// Takes in a line, and says whether it was a fix. A fix may hold only part of what is known.
    fn note(&self, line: &[u8]) -> bool {
        let report = serde_json::from_slice::<Report>(line).ok();
        let Some(fix) = report.filter(|report| report.class == "TPV" && report.mode >= 2) else {
            return false;
        };
        if let Some(speed) = fix.speed.filter(|&speed| speed >= 0.0) {
            self.speed.set(Some(Reading::now(speed, Source::Gpsd)));
        }
        let position = fix.lat.zip(fix.lon).map(|(latitude, longitude)| Position {
            latitude,
            longitude,
        });
        if let Some(position) = position.filter(Position::is_on_earth) {
            self.position
                .set(Some(Reading::now(position, Source::Gpsd)));
        }
        true
    }
}

#[cfg(fuzzing)]
pub fn fuzz_gpsd(stream: &[u8]) -> Snapshot {
    let gpsd = Gpsd::default();
    for line in stream.split(|&byte| byte == b'\n') {
        gpsd.note(line);
    }
    gpsd.read()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_fixes_count_and_a_partial_one_keeps_the_rest() {
        let gpsd = Gpsd::default();
        for line in [
            r#"{"class":"TPV","mode":3,"lat":48.1,"lon":11.5,"speed":7.5}"#,
            r#"{"class":"TPV","mode":2,"lat":48.2,"lon":11.6}"#,
            r#"{"class":"TPV","mode":1,"lat":0,"lon":0,"speed":99}"#,
            r#"{"class":"TPV","mode":3,"lat":300,"lon":0,"speed":-1}"#,
            r#"{"class":"SKY","satellites":[]}"#,
            "$GPRMC,",
        ] {
            gpsd.note(line.as_bytes());
        }
        assert_eq!(gpsd.read().host().speed, Some(7.5));
        assert_eq!(
            gpsd.read().position.unwrap().value,
            Position {
                latitude: 48.2,
                longitude: 11.6
            }
        );
    }
}
