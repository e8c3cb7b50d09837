//! What can go wrong in the data path, each with its cure.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the kernel refuses the packet program ({0}); it needs Linux 5.15 or later with CONFIG_BPF_SYSCALL, and CAP_BPF and CAP_PERFMON outside any user namespace"
    )]
    Load(String),
    #[error("cannot update the packet program's tables ({})", cause(.0))]
    Map(#[from] aya::maps::MapError),
    #[error(
        "cannot attach the packet program ({0}); the kernel needs the modules sch_ingress and cls_bpf"
    )]
    Attach(io::Error),
    #[error(
        "its `ingress` qdisc has no egress hook; replace it with `clsact`, which takes the same filters"
    )]
    IngressQdisc,
    #[error("another daemon runs on it; stop that one first")]
    Taken,
    #[error(
        "its kind of link is not supported; use a Wi-Fi, Ethernet, bridge, tap, tun or WireGuard interface"
    )]
    UnknownLink,
    #[error("cannot map the store of recent packets ({0})")]
    Store(io::Error),
    #[error("cannot open a packet socket ({0}); the kernel needs CONFIG_PACKET")]
    PacketSocket(io::Error),
    #[error("cannot make a veth pair ({0}); the kernel needs the module veth")]
    Veth(io::Error),
    #[error("cannot add a `tbf` qdisc ({0}); the kernel needs the module sch_fq or sch_tbf")]
    Tbf(io::Error),
    #[error("{0}; set forwarder = \"tc\" or \"auto\"")]
    Mroute(#[from] MrouteError),
    #[error("cannot ask the kernel about the network ({0})")]
    Netlink(#[from] io::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum MrouteError {
    #[error("this kernel has no multicast routing (CONFIG_IP_MROUTE and CONFIG_IPV6_MROUTE)")]
    Unsupported,
    #[error("another multicast router holds the kernel's table")]
    Taken,
    #[error("the kernel's multicast routing fails ({0})")]
    Other(#[from] io::Error),
}

/// The innermost cause, which holds the system's error and none of the verifier's log.
pub fn cause(mut error: &(dyn std::error::Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    let text = error.to_string();
    text.lines().next().unwrap_or_default().to_owned()
}
