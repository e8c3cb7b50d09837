//! The testbed's command line.

mod demo;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use netns_testbed::link_bench::LinkBench;
use netns_testbed::{Error, Impairment, Mesh, Options, Radio, Result, Soak, Topology, bench, vm};

/// Meshes of network namespaces that run odmrpd
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// Which mesh, so that several can be up at once
    #[arg(
        long,
        global = true,
        default_value = "mesh",
        env = "NETNS_TESTBED_NAME"
    )]
    name: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Build a mesh, start a daemon on each node, and leave it running
    Up(Up),
    /// Remove the mesh, with every process in it
    Down,
    /// List the nodes, their addresses and the frames that each has sent
    Status,
    /// Put two nodes out of each other's range
    Cut {
        #[command(flatten)]
        pair: Pair,
        /// Only stop B hearing A
        #[arg(long)]
        one_way: bool,
    },
    /// Bring back the topology's link between two nodes
    Restore(Pair),
    /// Put two nodes in range, even if the topology has no such link
    Connect(Pair),
    /// Set a link's loss, delay and rate; with none of them, make it perfect
    Impair {
        #[command(flatten)]
        pair: Pair,
        /// Only from A to B
        #[arg(long)]
        one_way: bool,
        #[command(flatten)]
        faults: Faults,
    },
    /// Run a command on a node
    Exec {
        node: usize,
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Stream across a mesh, cut a link, and compare the frames sent with flooding
    Demo(Daemon),
    /// Stream through random kills, cuts, reloads and loss, and check how the mesh bears it
    Soak(Soak),
    /// Measure what relaying costs, beside other relays
    #[command(args_override_self = true)]
    Bench(bench::Bench),
    /// Compare variants' delivery and airtime on tables of links
    Links(LinkBench),
    /// Run a command in Debian's kernel under QEMU
    Vm(vm::Machine),
}

#[derive(Args)]
struct Up {
    /// line[:NODES], diamond, grid[:COLUMNSxROWS], random[:NODES[:SEED]], a TOML file, or a table of links (.tsv, .csv, .txt)
    topology: String,
    /// What the nodes' interfaces are, in place of the topology's choice
    #[arg(long)]
    radio: Option<Radio>,
    /// TOML for every daemon's config, such as 'variant = "flood"'
    #[arg(long, value_name = "TOML")]
    set: Vec<String>,
    /// Keep a table's signals from the daemons
    #[arg(long)]
    no_signals: bool,
    /// Build the mesh, and start nothing in it
    #[arg(long)]
    no_daemons: bool,
    #[command(flatten)]
    daemon: Daemon,
    #[command(flatten, next_help_heading = "On every link")]
    faults: Faults,
}

#[derive(Args)]
struct Daemon {
    /// The daemon to run [default: the odmrpd beside this program, or on PATH]
    #[arg(long, value_name = "PATH")]
    odmrpd: Option<PathBuf>,
}

#[derive(Args)]
struct Pair {
    /// A node's number
    a: usize,
    /// The other node's number
    b: usize,
}

#[derive(Args)]
struct Faults {
    /// The share of frames lost
    #[arg(long, value_name = "PERCENT")]
    loss_percent: Option<f64>,
    /// Such as 10ms; needs netem
    #[arg(long, value_parser = humantime::parse_duration)]
    delay: Option<Duration>,
    /// The rate in kbit/s
    #[arg(long, value_name = "KBIT")]
    rate_kbit: Option<u32>,
    /// Lose every frame whose IP packet is longer than this
    #[arg(long, value_name = "BYTES")]
    drop_over: Option<u16>,
    /// Lose every unicast frame
    #[arg(long)]
    drop_unicast: bool,
}

impl Faults {
    /// `base`, with what was given in its place.
    fn over(&self, base: Impairment) -> Impairment {
        Impairment {
            loss_percent: self.loss_percent.unwrap_or(base.loss_percent),
            delay: self.delay.unwrap_or(base.delay),
            rate_kbit: self.rate_kbit.or(base.rate_kbit),
            largest_frame: self.drop_over.or(base.largest_frame),
            drops_unicast: self.drop_unicast || base.drops_unicast,
        }
    }
}

fn main() -> ExitCode {
    run(Cli::parse()).unwrap_or_else(|error| {
        eprintln!("netns-testbed: {error}");
        ExitCode::FAILURE
    })
}

fn run(Cli { name, command }: Cli) -> Result<ExitCode> {
    let mesh = || Mesh::attach(&name);
    match command {
        Command::Up(request) => up(&name, request)?,
        Command::Down => Mesh::tear_down(&name)?,
        Command::Status => status(&mesh()?)?,
        Command::Cut {
            pair,
            one_way: false,
        } => mesh()?.cut(pair.a, pair.b)?,
        Command::Cut {
            pair,
            one_way: true,
        } => mesh()?.cut_one_way(pair.a, pair.b)?,
        Command::Restore(pair) => mesh()?.restore(pair.a, pair.b)?,
        Command::Connect(pair) => mesh()?.connect(pair.a, pair.b)?,
        Command::Impair {
            pair,
            one_way,
            faults,
        } => {
            let impair = if one_way {
                Mesh::impair_one_way
            } else {
                Mesh::impair
            };
            impair(&mesh()?, pair.a, pair.b, faults.over(Impairment::default()))?;
        }
        Command::Exec { node, command } => return Err(exec(&mesh()?, node, &command)),
        Command::Demo(daemon) => demo::run(daemon.odmrpd)?,
        Command::Soak(soak) => {
            let outcome = soak.run(|so_far| eprintln!("{}", so_far.faults()))?;
            print!("{outcome}");
            return Ok(ExitCode::from(u8::from(!outcome.passes())));
        }
        Command::Bench(bench) => bench.run()?,
        Command::Links(bench) => bench.run()?,
        Command::Vm(machine) => return machine.run().map(ExitCode::from),
    }
    Ok(ExitCode::SUCCESS)
}

fn up(name: &str, request: Up) -> Result {
    let mut topology: Topology = request.topology.parse()?;
    topology.radio = request.radio.unwrap_or(topology.radio);
    if request.no_signals {
        topology = topology.without_signals();
    }
    for link in &mut topology.links {
        link.impairment = request.faults.over(link.impairment);
    }
    let options = Options {
        name: Some(name.into()),
        daemon: request.daemon.odmrpd,
        ..Options::default()
    };
    let mesh = Mesh::build_with(topology, options)?;
    request
        .set
        .iter()
        .try_for_each(|toml| mesh.configure(toml))?;
    if !request.no_daemons {
        mesh.start_all()?;
    }
    mesh.keep()?;
    status(&Mesh::attach(name)?)
}

fn status(mesh: &Mesh) -> Result {
    use std::io::Write;
    let frames = mesh.frames()?;
    let mut table = String::new();
    let mut row = |cells: [&str; 6]| {
        let [node, interface, ipv4, ipv6, data, control] = cells;
        let line =
            format!("{node:>4}  {interface:9}  {ipv4:13}  {ipv6:14}  {data:>11}  {control:>14}");
        table += &format!("{}\n", line.trim_end());
    };
    row([
        "node",
        "interface",
        "IPv4",
        "IPv6",
        "data frames",
        "control frames",
    ]);
    for node in mesh.machines() {
        let mut sent = frames
            .get(node.number())
            .map(|f| [f.data, f.control].map(|c| c.frames.to_string()));
        for interface in node.interfaces() {
            let [data, control] = sent.take().unwrap_or_default();
            let (ipv4, ipv6) = (interface.ipv4.to_string(), interface.ipv6.to_string());
            row([
                &node.number().to_string(),
                &interface.name,
                &ipv4,
                &ipv6,
                &data,
                &control,
            ]);
        }
    }
    let folder = mesh.folder();
    table += &format!(
        "\nEach node's NODE.toml, NODE.log and NODE.sock are in {}\n",
        folder.display()
    );
    // A reader such as `head` may have left.
    let _ = std::io::stdout().write_all(table.as_bytes());
    Ok(())
}

/// Becomes the command, and so returns only an error.
fn exec(mesh: &Mesh, number: usize, words: &[OsString]) -> Error {
    let Some(node) = mesh.machines().nth(number) else {
        let last = mesh.machines().count() - 1;
        return Error::Invalid(format!("there is no node {number}: they are 0 to {last}"));
    };
    node.command(&words[0])
        .args(&words[1..])
        .env("ODMRPD_SOCKET", node.socket_path())
        .exec()
        .into()
}
