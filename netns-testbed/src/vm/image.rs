//! Debian's kernel, unpacked into a cache, and an initramfs for it.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::error::Context;
use crate::process::{feed, run};
use crate::{Error, Need, Result};

pub(super) const USUAL_KERNEL: &str = "linux-image-amd64";
const BUSYBOX: &str = "/bin/busybox";
/// What it takes to mount the root. The guest's `modprobe` finds the rest.
const BOOT_MODULES: [&str; 4] = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];

pub(super) struct Image {
    root: PathBuf,
    version: String,
}

impl Image {
    /// The kernel in `cache`, which is downloaded first if it is not there.
    pub fn fetch(cache: &Path, package: &str) -> Result<Image> {
        let tools = ["busybox", "cpio", "modprobe"].map(Need::Tool);
        tools.iter().try_for_each(|tool| tool.check())?;
        let lock = fs::create_dir_all(cache).and_then(|()| File::open(cache));
        let lock = lock.context(format_args!("use the cache {}", cache.display()))?;
        lock.lock()?;
        let root = cache.join(if package == USUAL_KERNEL {
            "kernel"
        } else {
            package
        });
        if !root.exists() {
            download(package, &cache.join("partial"), &root)?;
        }
        Image::open(root)
    }

    fn open(root: PathBuf) -> Result<Image> {
        let version = only_entry(&root.join("lib/modules"))?;
        Ok(Image { root, version })
    }

    pub fn kernel(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.version))
    }

    pub fn modules(&self) -> PathBuf {
        self.root.join("lib/modules")
    }

    /// Packs busybox, the boot modules and our init into a file in `folder`.
    pub fn initramfs(&self, folder: &Path) -> Result<PathBuf> {
        let tree = folder.join("tree");
        fs::create_dir(&tree)?;
        if run(Command::new("ldd").arg(BUSYBOX)).is_ok() {
            return Err(Error::Unsupported(format!(
                "{BUSYBOX} is not static: install busybox-static"
            )));
        }
        fs::copy(BUSYBOX, tree.join("busybox")).context(format_args!("copy {BUSYBOX}"))?;
        fs::write(tree.join("init"), include_str!("init.sh"))?;
        fs::set_permissions(tree.join("init"), fs::Permissions::from_mode(0o755))?;
        let mut names = String::from("busybox\ninit\n");
        for (order, module) in self.boot_modules()?.iter().enumerate() {
            let file = module.file_name().unwrap_or_default().display();
            let name = format!("module-{order:02}-{file}");
            fs::copy(module, tree.join(&name))?;
            names += &(name + "\n");
        }
        let archive = folder.join("initramfs");
        let mut cpio = Command::new("cpio");
        feed(
            cpio.args(["-o", "-H", "newc", "-O"])
                .arg(&archive)
                .current_dir(tree),
            &names,
        )?;
        Ok(archive)
    }

    /// In an order in which they load.
    fn boot_modules(&self) -> Result<Vec<PathBuf>> {
        let listing = run(Command::new("modprobe")
            .args([
                "--config",
                "/dev/null",
                "--show-depends",
                "--set-version",
                &self.version,
                "--dirname",
            ])
            .arg(&self.root)
            .arg("--all")
            .args(BOOT_MODULES))?;
        let mut modules = Vec::new();
        for path in listing
            .lines()
            .filter_map(|line| line.strip_prefix("insmod "))
        {
            let path = PathBuf::from(path.trim_end());
            if !modules.contains(&path) {
                modules.push(path);
            }
        }
        Ok(modules)
    }
}

/// Unpacks the kernel in `work`, and only when it is whole moves it to `root`.
fn download(meta_package: &str, work: &Path, root: &Path) -> Result {
    let depends =
        run(Command::new("apt-cache").args(["depends", meta_package])).unwrap_or_default();
    let package = depends
        .split_whitespace()
        .skip(1)
        .find(|word| word.starts_with("linux-image-"));
    let package = package.ok_or_else(|| {
        Error::Unsupported(format!(
            "apt does not know {meta_package}: on Debian, run `apt-get update`"
        ))
    })?;
    eprintln!("fetching {package} into {}", root.display());
    let _ = fs::remove_dir_all(work);
    fs::create_dir(work)?;
    run(Command::new("apt-get")
        .args(["download", package])
        .current_dir(work))?;
    let (deb, unpacked) = (work.join(only_entry(work)?), work.join("root"));
    run(Command::new("dpkg-deb").arg("-x").args([&deb, &unpacked]))?;
    if !unpacked.join("lib").exists() {
        symlink("usr/lib", unpacked.join("lib"))?;
    }
    let image = Image::open(unpacked)?;
    run(Command::new("depmod")
        .arg("-b")
        .arg(&image.root)
        .arg(&image.version))?;
    fs::rename(&image.root, root)?;
    Ok(fs::remove_dir_all(work)?)
}

fn only_entry(folder: &Path) -> Result<String> {
    let entry = fs::read_dir(folder).and_then(|mut entries| {
        entries
            .next()
            .unwrap_or(Err(std::io::ErrorKind::NotFound.into()))
    });
    let entry = entry.context(format_args!("find a kernel in {}", folder.display()))?;
    Ok(entry.file_name().to_string_lossy().into_owned())
}
