//! Sends or checks a numbered stream. It needs only the standard library, so that `scripts/test-board`
//! can build it for a system that has no other tools.
//!
//! Usage: `stream send|receive GROUP COUNT`

use std::error::Error;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::Duration;
use std::{env, thread};

const PORT: u16 = 5001;
const SIZE: usize = 512;
const GAP: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(30);
/// Long enough for a stray copy to show up.
const QUIET: Duration = Duration::from_millis(500);

type Outcome = Result<(), Box<dyn Error>>;

/// It leaves the TTL at 1, for the daemon to raise.
fn send(group: IpAddr, count: u32) -> Outcome {
    let socket = UdpSocket::bind(if group.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    })?;
    for number in 0..count {
        socket.send_to(&payload(number), (group, PORT))?;
        thread::sleep(GAP);
    }
    Ok(())
}

fn payload(number: u32) -> Vec<u8> {
    number.to_be_bytes().repeat(SIZE / size_of::<u32>())
}

/// Fails unless each packet comes once, whole and in order.
fn receive(group: IpAddr, count: u32) -> Outcome {
    let socket = UdpSocket::bind((group, PORT))?;
    match group {
        IpAddr::V4(group) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?,
        IpAddr::V6(group) => socket.join_multicast_v6(&group, 0)?,
    }
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut buffer = [0; 2 * SIZE];
    for number in 0..count {
        let length = (socket.recv(&mut buffer)).map_err(|e| format!("packet {number}: {e}"))?;
        if buffer[..length] != payload(number) {
            return Err(format!("{:?} came in place of packet {number}", &buffer[..4]).into());
        }
    }
    socket.set_read_timeout(Some(QUIET))?;
    match socket.recv(&mut buffer) {
        Ok(_) => Err("a packet came after the last".into()),
        Err(_) => Ok(()),
    }
}

fn main() -> Outcome {
    let words = Vec::from_iter(env::args().skip(1));
    match &words[..] {
        [verb, group, count] if verb == "send" => send(group.parse()?, count.parse()?),
        [verb, group, count] if verb == "receive" => receive(group.parse()?, count.parse()?),
        _ => Err("usage: stream send|receive GROUP COUNT".into()),
    }
}
