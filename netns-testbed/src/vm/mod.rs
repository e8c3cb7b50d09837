//! Runs a command in Debian's kernel under QEMU, for the features that this machine's kernel lacks.
//!
//! The guest sees this machine's files through a read-only share with a layer of memory on top, so
//! it may write anywhere and changes nothing. It has no network device.

mod image;

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::error::Context;
use crate::{Error, Need, Result};
use image::Image;

const QEMU: &str = "qemu-system-x86_64";
/// All but the first three only save time under emulation. With `norandmaps`, for one, QEMU need not
/// translate a program anew each time that it starts.
const KERNEL_LINE: &str = "console=ttyS0 panic=-1 hostname=vm quiet mitigations=off nokaslr audit=0 apparmor=0 \
                           norandmaps init_on_alloc=0 cryptomgr.notests no_timer_check tsc=reliable";
const PASSED_VARIABLES: [&str; 5] = ["PATH", "HOME", "CI", "RUST_LOG", "RUST_BACKTRACE"];

/// How QEMU runs the guest's processors.
#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Emulation {
    /// Each on a thread of its own. It is the fastest, but QEMU 7.2 can hang when the kernel patches its code
    Parallel,
    /// All on one thread, in turn
    Serial,
    /// One processor, whose clock counts its instructions, so that a slow or busy host delays nothing in the guest
    Counted,
}

/// A virtual machine, and the command to run in it.
#[derive(Debug, clap::Args)]
pub struct Machine {
    /// Stop the machine after this long
    #[arg(long, default_value = "15m", value_parser = humantime::parse_duration)]
    pub timeout: Duration,
    /// Processors
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..))]
    pub cpus: u8,
    /// How the processors are run
    #[arg(long, value_enum, default_value = "parallel")]
    pub emulation: Emulation,
    /// Memory in MiB, which also holds all that the guest writes
    #[arg(long, value_name = "MIB", default_value_t = 2048, value_parser = clap::value_parser!(u32).range(256..))]
    pub memory: u32,
    /// A folder in which the guest's writes are real
    #[arg(long, value_name = "FOLDER")]
    pub writable: Option<PathBuf>,
    /// The Debian package that names the kernel
    #[arg(long, value_name = "PACKAGE", default_value = image::USUAL_KERNEL)]
    pub kernel: String,
    /// Where the kernel is kept [default: vm/ in this program's target folder]
    #[arg(long, value_name = "FOLDER")]
    pub cache: Option<PathBuf>,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

impl Machine {
    /// Runs the command as root in the current folder, copies its output to ours, and returns its
    /// exit status. Blocks SIGINT and SIGTERM in this thread, to stop the machine when they come.
    pub fn run(&self) -> Result<u8> {
        if env::consts::ARCH != "x86_64" {
            let lack = "the guest runs this machine's programs, so this must be an x86-64 machine";
            return Err(Error::Unsupported(lack.into()));
        }
        Need::Tool(QEMU).check()?;
        let image = Image::fetch(&self.cache_folder()?, &self.kernel)?;
        let exchange = tempfile::Builder::new()
            .prefix("netns-testbed-vm.")
            .tempdir()?;
        let exchange = exchange.path();
        fs::write(exchange.join("command"), self.script()?)?;
        let mut qemu = self.qemu(&image, exchange)?.spawn().context("start QEMU")?;
        let outcome = self.follow(&mut qemu, exchange);
        let _ = qemu.kill();
        qemu.wait()?;
        outcome?.map_or_else(|| exit_status(exchange), Ok)
    }

    fn cache_folder(&self) -> Result<PathBuf> {
        if let Some(folder) = &self.cache {
            return Ok(std::path::absolute(folder)?);
        }
        let program = env::current_exe()?;
        let target = program
            .ancestors()
            .nth(2)
            .filter(|f| f.join("CACHEDIR.TAG").exists());
        Ok(target.map_or(PathBuf::from("/var/cache/netns-testbed"), |f| f.join("vm")))
    }

    /// The shell script that the guest runs once it is up.
    fn script(&self) -> Result<Vec<u8>> {
        let mut script = b"set -e\n".to_vec();
        if let Some(folder) = &self.writable {
            let folder = folder
                .canonicalize()
                .context(format_args!("share {}", folder.display()))?;
            script.extend(b"mount -t 9p -o trans=virtio,msize=512000 writable");
            script.extend(quoted(folder.as_os_str()));
        }
        script.extend(b"\ncd");
        script.extend(quoted(env::current_dir()?.as_os_str()));
        script.extend(b"\nexec env -i");
        for name in PASSED_VARIABLES {
            let Some(value) = env::var_os(name) else {
                continue;
            };
            let mut setting = OsString::from(format!("{name}="));
            setting.push(value);
            if name == "PATH" {
                setting.push(":/usr/sbin:/sbin");
            }
            script.extend(quoted(&setting));
        }
        script.extend(self.command.iter().flat_map(|word| quoted(word)));
        Ok(script)
    }

    fn qemu(&self, image: &Image, exchange: &Path) -> Result<Command> {
        let console = File::create(exchange.join("console"))?;
        let mut qemu = Command::new(QEMU);
        let (accelerator, cpus) = match self.emulation {
            Emulation::Parallel => ("-accel tcg", self.cpus),
            Emulation::Serial => ("-accel tcg,thread=single", self.cpus),
            // An instruction takes a nanosecond. With two processors, QEMU 7.2 would starve one.
            Emulation::Counted => ("-accel tcg -icount shift=0", 1),
        };
        qemu.args(accelerator.split(' '))
            .args("-nic none -nodefaults -no-reboot -display none".split(' '))
            .args("-serial stdio -cpu qemu64,+rdrand".split(' '))
            .args(["-smp", &cpus.to_string(), "-m", &self.memory.to_string()])
            .args(["-append", KERNEL_LINE])
            .args([OsStr::new("-kernel"), image.kernel().as_os_str()])
            .args([
                OsStr::new("-initrd"),
                image.initramfs(exchange)?.as_os_str(),
            ])
            .args(share("root,readonly=on", Path::new("/")))
            .args(share("modules,readonly=on", &image.modules()))
            .args(share("exchange", exchange))
            .args(
                self.writable
                    .iter()
                    .flat_map(|folder| share("writable", folder)),
            )
            .stdin(Stdio::null())
            .stdout(console.try_clone()?)
            .stderr(console);
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        unsafe { qemu.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        for output in ["stdout", "stderr"] {
            File::create(exchange.join(output))?;
        }
        Ok(qemu)
    }

    /// Copies the guest's output until QEMU ends, or until a signal, whose exit status it returns.
    fn follow(&self, qemu: &mut Child, exchange: &Path) -> Result<Option<u8>> {
        let stops = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
        stops.thread_block().context("block signals")?;
        let signals =
            SignalFd::with_flags(&stops, SfdFlags::SFD_NONBLOCK).context("watch signals")?;
        let mut stdout = File::open(exchange.join("stdout"))?;
        let mut stderr = File::open(exchange.join("stderr"))?;
        let start = Instant::now();
        while start.elapsed() < self.timeout {
            let ended = qemu.try_wait()?.is_some();
            pass_on(&mut stdout, io::stdout())?;
            pass_on(&mut stderr, io::stderr())?;
            if let Ok(Some(signal)) = signals.read_signal() {
                return Ok(Some(128 + signal.ssi_signo as u8));
            }
            if ended {
                return Ok(None);
            }
            thread::sleep(Duration::from_millis(50));
        }
        let limit = humantime::format_duration(self.timeout);
        Err(Error::Timeout(format!(
            "after {limit} in the virtual machine: see --timeout"
        )))
    }
}

fn pass_on(from: &mut File, mut to: impl io::Write) -> io::Result<()> {
    io::copy(from, &mut to)?;
    to.flush()
}

fn exit_status(exchange: &Path) -> Result<u8> {
    let read = |name| {
        String::from_utf8_lossy(&fs::read(exchange.join(name)).unwrap_or_default()).into_owned()
    };
    read("status").trim().parse().map_err(|_| Error::Command {
        command: QEMU.into(),
        output: format!(
            "the machine stopped before the command ended\n{}",
            read("console")
        ),
    })
}

fn share(tag_and_options: &str, folder: &Path) -> [OsString; 2] {
    let mut option =
        format!("local,security_model=none,multidevs=remap,mount_tag={tag_and_options},path=")
            .into_bytes();
    option.extend(escaped(folder.as_os_str(), b',', b",,"));
    ["-virtfs".into(), OsString::from_vec(option)]
}

/// `word` for the shell, after a space.
fn quoted(word: &OsStr) -> Vec<u8> {
    [b" '", &escaped(word, b'\'', br"'\''")[..], b"'"].concat()
}

fn escaped(text: &OsStr, special: u8, replacement: &[u8]) -> Vec<u8> {
    text.as_bytes()
        .split(|&byte| byte == special)
        .collect::<Vec<_>>()
        .join(replacement)
}
