//! One stream across a grid with a link cut on the way, and one across lossy links: each routed, and flooded.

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

/// The lossy mesh, and two of its nodes that are four hops apart.
const TEAM: &str = include_str!("../../../../config/scenarios/links/team.tsv");
const ENDS: [usize; 2] = [0, 7];
const LOSSY_PACKETS: u32 = 10 * RATE;
/// Its daemons count Hellos for this long first.
const WARM_UP: Duration = Duration::from_secs(5);

struct Outcome {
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
    let (routed, cut_from) = stream("adaptive", daemon.clone(), None)?;
    let (flooded, _) = stream("flood", daemon.clone(), Some(cut_from))?;
    compare(PACKETS, &routed, &flooded);

    println!(
        "\nNow ten nodes have links that each lose 10% to 30% of their frames.\n\
         One sends {LOSSY_PACKETS} packets to another, four hops away."
    );
    let routed = lossy_stream("adaptive", daemon.clone())?;
    compare(LOSSY_PACKETS, &routed, &lossy_stream("flood", daemon)?);
    Ok(())
}

fn compare(packets: u32, routed: &Outcome, flooded: &Outcome) {
    println!(
        "\nvariant      arrived  duplicates  longest gap  data frames  control frames  retries"
    );
    for (variant, Outcome { report, sent }) in [("adaptive", routed), ("flood", flooded)] {
        println!(
            "{variant:8}  {:>3} of {packets}  {:>10}  {:>8} ms  {:>11}  {:>14}  {:>7}",
            report.received,
            report.duplicates,
            report.longest_gap.as_millis(),
            sent.data.frames,
            sent.control.frames,
            sent.retries.frames
        );
    }
    let total = |Outcome { sent, .. }: &Outcome| {
        (sent.data.frames + sent.control.frames + sent.retries.frames) as f64
    };
    let share = 100.0 * total(routed) / total(flooded);
    println!("\nWith control and retries, adaptive sent {share:.0}% as many frames as flooding.");
}

fn start(topology: Topology, variant: &str, daemon: Option<PathBuf>) -> Result<Mesh> {
    let options = Options {
        daemon,
        ..Options::default()
    };
    let mesh = Mesh::build_with(topology, options)?;
    mesh.configure(&format!("variant = \"{variant}\""))?;
    mesh.start_all()?;
    Ok(mesh)
}

/// As on Wi-Fi, a unicast frame is tried again and a broadcast is not.
fn lossy_stream(variant: &str, daemon: Option<PathBuf>) -> Result<Outcome> {
    let mesh = start(Topology::table(TEAM)?, variant, daemon)?;
    let listener = mesh.node(ENDS[1]).listen(GROUP_V4)?;
    sleep(WARM_UP);
    let before = mesh.frames()?;
    (mesh.node(ENDS[0])).send(Stream::to(GROUP_V4).count(LOSSY_PACKETS).rate(RATE))?;
    let report = listener.wait_quiet(Duration::from_secs(1))?;
    let sent = mesh.frames_since(&before)?.into_iter().sum();
    Ok(Outcome { report, sent })
}

/// Runs the stream. Cuts the listener from `cut_from`, or else from the relay that serves it, and
/// gives that neighbour.
fn stream(
    variant: &str,
    daemon: Option<PathBuf>,
    cut_from: Option<usize>,
) -> Result<(Outcome, usize)> {
    println!("\nWith variant = \"{variant}\":");
    let mesh = start(Topology::grid(COLUMNS, ROWS), variant, daemon)?;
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
    Ok((Outcome { report, sent }, cut_from))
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
