//! `odmrpd watch`: the tables of neighbours and flows, redrawn as they change.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use super::ask::Socket;
use super::{Outcome, show};
use crate::daemon::control::{AskError, Request};

const HOME: &str = "\x1b[H";
const ERASE_LINE: &str = "\x1b[K";
const ERASE_BELOW: &str = "\x1b[J";

#[derive(clap::Args)]
pub struct Args {
    /// The time between two pictures
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// Stop after this many pictures, and not at Ctrl-C
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    socket: Socket,
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let sane = interval >= Duration::from_millis(100);
    sane.then_some(interval).ok_or("the least is 100ms".into())
}

pub fn run(args: Args) -> Outcome {
    for number in 0..args.count.unwrap_or(u64::MAX) {
        if number > 0 {
            std::thread::sleep(args.interval);
        }
        let picture = match picture(&args.socket) {
            // The daemon may be restarting.
            Err(error) if number > 0 => format!("{error}\n"),
            picture => picture?,
        };
        let mut out = io::stdout();
        let text = if out.is_terminal() {
            redraw(&picture)
        } else {
            picture + "\n"
        };
        if out
            .write_all(text.as_bytes())
            .and_then(|()| out.flush())
            .is_err()
        {
            break;
        }
    }
    Ok(())
}

fn picture(socket: &Socket) -> Result<String, AskError> {
    let parts = [
        show::headline(&socket.ask(Request::Status)?),
        show::neighbors(socket.ask(Request::Neighbors)?),
        show::flows(socket.ask(Request::Flows)?),
    ];
    Ok(parts.join("\n"))
}

/// Overwrites the screen with as much of the picture as fits.
fn redraw(picture: &str) -> String {
    let size = terminal_size::terminal_size().map(|(width, height)| (width.0, height.0));
    let (columns, rows) = size.unwrap_or((80, 24));
    let room = usize::from(rows).saturating_sub(2);
    let hidden = picture.lines().count().saturating_sub(room);
    let more = (hidden > 0).then(|| format!("({hidden} more lines)"));
    let lines = picture
        .lines()
        .take(room)
        .chain(more.as_deref())
        .map(|line| {
            let line: String = line
                .chars()
                .take(usize::from(columns).saturating_sub(1))
                .collect();
            format!("{line}{ERASE_LINE}\n")
        });
    format!("{HOME}{}{ERASE_BELOW}", lines.collect::<String>())
}
