//! Numbered UDP multicast over plain sockets, as an application would send and receive it.

mod listener;
mod packet;
mod report;
mod sender;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;

pub use listener::{Listener, Subscription};
pub(crate) use packet::now;
pub use report::{Arrival, Report};
pub use sender::{Sender, Stream};
use socket2::Socket;

use crate::Result;
use crate::error::Context;

pub const GROUP_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1));
pub const GROUP_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 1, 1));
const PORT: u16 = 5000;

/// The index of an interface, or 0 to let the routing table choose.
fn interface_index(name: Option<&str>) -> Result<u32> {
    name.map_or(Ok(0), |name| {
        nix::net::if_::if_nametoindex(name).context(format_args!("find the interface {name}"))
    })
}

/// For the options that neither socket2 nor nix offers.
fn set_option<T>(socket: &Socket, level: i32, name: i32, value: &T) -> nix::Result<()> {
    let (pointer, length) = (
        std::ptr::from_ref(value).cast(),
        size_of::<T>() as libc::socklen_t,
    );
    // SAFETY: the kernel only reads `length` bytes at `pointer`, which is a live `T`.
    let status = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) };
    nix::errno::Errno::result(status).map(drop)
}
