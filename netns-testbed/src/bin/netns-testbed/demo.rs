//! One stream across a grid, with a link cut on the way: once routed, and once flooded.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use netns_testbed::{
    Error, Frames, GROUP_V4, Mesh, Options, PATIENCE, Report, Result, Stream, Topology, wait_until,
};

const COLUMNS: usize = 5;
const ROWS: usize = 5;
const SOURCE: usize = 10;
const LISTENER: usize = 14;
const RATE: u32 = 50;
const PACKETS: u32 = 15 * RATE;
/// Relays are counted over this long, before the cut and at the stream's end.
const WINDOW: Duration = Duration::from_secs(2);

struct Outcome {
    /// The listener's neighbour that it was cut from.
    cut_from: usize,
    report: Report,
    sent: Frames,
}

pub fn run(daemon: Option<PathBuf>) -> Result {
    println!(
        "{} nodes stand in a grid, and each hears only those beside, above and below it.\n\
         Node {SOURCE} (S) sends {PACKETS} packets to {GROUP_V4}, and node {LISTENER} (L) listens, \
         both with plain sockets.",
        COLUMNS * ROWS
    );
    let routed = stream("adaptive", daemon.clone(), None)?;
    let flooded = stream("flood", daemon, Some(routed.cut_from))?;
    println!("\nvariant      arrived  duplicates  longest gap  data frames  control frames");
    for (variant, Outcome { report, sent, .. }) in [("adaptive", &routed), ("flood", &flooded)] {
        println!(
            "{variant:8}  {:>3} of {PACKETS}  {:>10}  {:>8} ms  {:>11}  {:>14}",
            report.received,
            report.duplicates,
            report.longest_gap.as_millis(),
            sent.data.frames,
            sent.control.frames
        );
    }
    let total = |outcome: &Outcome| (outcome.sent.data.frames + outcome.sent.control.frames) as f64;
    let saved = total(&flooded) - total(&routed);
    let share = 100.0 * saved / total(&flooded);
    println!("\nFrames saved against flooding, control included: {saved} ({share:.0}%).");
    Ok(())
}

/// Runs the stream. Cuts the listener from `cut_from`, or else from the relay that serves it.
fn stream(variant: &str, daemon: Option<PathBuf>, cut_from: Option<usize>) -> Result<Outcome> {
    println!("\nWith variant = \"{variant}\":");
    let options = Options {
        daemon,
        ..Options::default()
    };
    let mesh = Mesh::build_with(Topology::grid(COLUMNS, ROWS), options)?;
    mesh.configure(&format!("variant = \"{variant}\""))?;
    mesh.start_all()?;
    let listener = mesh.node(LISTENER).listen(GROUP_V4)?;
    let start = mesh.frames()?;
    let sender = mesh
        .node(SOURCE)
        .start_sending(Stream::to(GROUP_V4).count(PACKETS).rate(RATE))?;

    listener.wait_for(RATE as usize / 2)?;
    let before = relays(&mesh)?;
    let serves = |&relay: &usize| {
        mesh.topology()
            .links
            .iter()
            .any(|link| link.joins(relay, LISTENER))
    };
    let cut_from = cut_from.or(before.iter().copied().find(serves));
    let cut_from = cut_from.ok_or(Error::Invalid("no neighbour of the listener relays".into()))?;
    draw(&before, None);
    mesh.cut(cut_from, LISTENER)?;
    println!("\n  The link between {cut_from} and {LISTENER} is cut.");

    let last_window = (PACKETS - RATE * WINDOW.as_secs() as u32) as usize;
    wait_until(PATIENCE, || Ok(sender.sent() >= last_window))?;
    draw(&relays(&mesh)?, Some(cut_from));
    sender.finish()?;
    let report = listener.wait_quiet(Duration::from_millis(300))?;
    let sent = mesh.frames_since(&start)?.into_iter().sum();
    Ok(Outcome {
        cut_from,
        report,
        sent,
    })
}

/// The nodes, other than the source, that send data during the next window.
fn relays(mesh: &Mesh) -> Result<Vec<usize>> {
    let earlier = mesh.frames()?;
    sleep(WINDOW);
    let sent = mesh.frames_since(&earlier)?;
    Ok((0..sent.len())
        .filter(|&node| node != SOURCE && sent[node].data.frames > 0)
        .collect())
}

fn draw(relays: &[usize], cut_from: Option<usize>) {
    println!();
    for row in 0..ROWS {
        let cells = (row * COLUMNS..(row + 1) * COLUMNS).map(|node| match node {
            SOURCE => "   S ".into(),
            LISTENER => "   L ".into(),
            _ if relays.contains(&node) => format!("{:>5}", format!("[{node}]")),
            _ => "   . ".into(),
        });
        let note = match (row, cut_from) {
            (0, None) => format!("    {} nodes relay", relays.len()),
            (0, Some(_)) => format!("    {} nodes relay after the cut", relays.len()),
            _ => String::new(),
        };
        println!("{}", (cells.collect::<String>() + &note).trim_end());
    }
}
