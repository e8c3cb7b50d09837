//! Asks `mac80211_hwsim` for a radio, which no packaged tool can do after the module has loaded.

use std::io::{self, Read, Write};

use socket2::{Domain, Protocol, Socket, Type};

// From the kernel's mac80211_hwsim.h.
const HWSIM_CMD_NEW_RADIO: u8 = 4;
const HWSIM_ATTR_RADIO_NAME: u16 = 17;
const HWSIM_ATTR_NO_VIF: u16 = 18;

const NETLINK_HEADER: usize = 16;
const GENERIC_HEADER: usize = 4;

/// Makes a radio without an interface in this thread's namespace. It goes with the namespace it is in.
pub(super) fn new_radio(name: &str) -> io::Result<()> {
    let protocol = Protocol::from(libc::NETLINK_GENERIC);
    let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(protocol))?;
    let family = family_id(&socket)?;
    let attributes = [
        attribute(HWSIM_ATTR_RADIO_NAME, format!("{name}\0").as_bytes()),
        attribute(HWSIM_ATTR_NO_VIF, &[]),
    ];
    request(
        &socket,
        family,
        libc::NLM_F_ACK,
        HWSIM_CMD_NEW_RADIO,
        &attributes.concat(),
    )
    .map(drop)
}

fn family_id(socket: &Socket) -> io::Result<u16> {
    let name = attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"MAC80211_HWSIM\0");
    let (control, command) = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
    let reply = request(socket, control, 0, command, &name)?;
    let mut rest = reply
        .get(NETLINK_HEADER + GENERIC_HEADER..)
        .unwrap_or_default();
    while let [l0, l1, k0, k1, v0, v1, ..] = *rest {
        if u16::from_ne_bytes([k0, k1]) == libc::CTRL_ATTR_FAMILY_ID as u16 {
            return Ok(u16::from_ne_bytes([v0, v1]));
        }
        let length = usize::from(u16::from_ne_bytes([l0, l1])).max(4);
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    Err(io::Error::other(
        "the kernel gave no netlink family for hwsim",
    ))
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len() as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn request(
    mut socket: &Socket,
    family: u16,
    flags: i32,
    command: u8,
    attributes: &[u8],
) -> io::Result<Vec<u8>> {
    let length = (NETLINK_HEADER + GENERIC_HEADER + attributes.len()) as u32;
    let flags = (libc::NLM_F_REQUEST | flags) as u16;
    let sequence_and_port = [0; 8];
    let message = [
        &length.to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &sequence_and_port,
        &[command, 1, 0, 0],
        attributes,
    ];
    socket.write_all(&message.concat())?;
    let mut reply = vec![0; 4096];
    let received = socket.read(&mut reply)?;
    let is_status = reply[4..6] == (libc::NLMSG_ERROR as u16).to_ne_bytes();
    // A positive status is the new radio's number.
    let status = i32::from_ne_bytes([reply[16], reply[17], reply[18], reply[19]]);
    if is_status && status < 0 {
        return Err(io::Error::from_raw_os_error(-status));
    }
    reply.truncate(received);
    Ok(reply)
}
