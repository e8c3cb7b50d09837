//! What the daemon learns from, and asks of, the machine that it runs on.

mod alarm;
pub mod calendar;
pub mod datagram;
mod device;
pub mod diversion;
pub mod firewall;
pub mod group_routes;
pub mod membership;
mod netlink;
pub mod offloads;
pub mod privileges;
pub mod readings;
pub mod route;
mod sockets;

pub use alarm::Alarm;
pub use device::{Device, Framing, Mac};
pub use netlink::{Netlink, watch_network, watch_routes};
pub use sockets::{ControlPort, FrameSocket, claim_interface, set_option};

use nix::time::{ClockId, clock_gettime};

use crate::protocol::Time;

/// `CLOCK_MONOTONIC`, which the packet program reads too.
pub fn now() -> Time {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    Time::default() + time.into()
}

/// As in `02:00:00:00:00:01`.
pub fn mac_text(mac: Mac) -> String {
    mac.map(|octet| format!("{octet:02x}")).join(":")
}
