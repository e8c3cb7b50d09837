//! Entries in the journal's native protocol (<https://systemd.io/JOURNAL_NATIVE_PROTOCOL/>).
//!
//! tracing-journald would send each from the thread that logs it, which then waits for a journal that is behind.

use std::os::unix::net::UnixDatagram;
use std::{fmt, io};

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

const SOCKET: &str = "/run/systemd/journal/socket";

/// Gives what sends an entry, if standard error leads to the journal. See `$JOURNAL_STREAM` in systemd.exec(5).
pub fn connect() -> Option<impl Fn(&[u8]) -> io::Result<()>> {
    let stream = nix::sys::stat::fstat(io::stderr()).ok()?;
    let is_ours =
        std::env::var("JOURNAL_STREAM") == Ok(format!("{}:{}", stream.st_dev, stream.st_ino));
    let socket = UnixDatagram::unbound().ok().filter(|_| is_ours)?;
    let send = move |entry: &[u8]| socket.send_to(entry, SOCKET).map(drop);
    // The journal discards an empty entry.
    send(&[]).is_ok().then_some(send)
}

pub struct Format;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, N> for Format
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut entry: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => libc::LOG_ERR,
            Level::WARN => libc::LOG_WARNING,
            Level::INFO => libc::LOG_NOTICE,
            Level::DEBUG => libc::LOG_INFO,
            Level::TRACE => libc::LOG_DEBUG,
        };
        let target = event.metadata().target();
        let mut fields = Fields(format!(
            "PRIORITY={priority}\nSYSLOG_IDENTIFIER=odmrpd\nTARGET={target}\n"
        ));
        event.record(&mut fields);
        entry.write_str(&fields.0)
    }
}

struct Fields(String);

impl tracing::field::Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        // A line's end would begin another field.
        self.0 += &format!(
            "{}={}\n",
            field.name().to_uppercase(),
            value.replace('\n', " ")
        );
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
