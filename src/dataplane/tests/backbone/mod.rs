//! Second looks, budgets and `ForwardOthers` on the same bench. A neighbour's slot is its node's number.

mod budgets;
mod delay_line;
mod model;
mod second_look;
mod wire;

use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

use netns_testbed::{GROUP_V6, Lan};
use nix::sys::socket::{MsgFlags, sendto, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::*;
use crate::checksum;
use crate::protocol::{Backbone, Budget, Coverage, NeighborSet, Sender, Wait};

/// Long enough for a test on a busy machine to act meanwhile.
const LONG: Wait = Wait {
    least: Duration::from_millis(500),
    jitter: Duration::ZERO,
};
const SHORT: Wait = Wait {
    least: Duration::from_millis(2),
    jitter: Duration::from_millis(18),
};
const NO_WAIT: Wait = Wait {
    least: Duration::ZERO,
    jitter: Duration::ZERO,
};
const FREE: Budget = Budget {
    overhead: 0,
    flow_cost: 0,
    total_cost: 0,
};
/// Nanoseconds a byte, at which one packet spends a budget for longer than any test runs.
const RUINOUS: u32 = 1_000_000_000;
const HALF: u8 = Coverage::WHOLE / 2;
const PORT: u16 = 5001;

type Story = fn(&mut Bench) -> Result;

fn slots(nodes: &[u8]) -> NeighborSet {
    let each = nodes.iter().map(|&node| NeighborSet::only(node));
    each.fold(NeighborSet::NONE, |all, one| all | one)
}

fn backbone(wait: Wait) -> Backbone {
    Backbone {
        slots: slots(&[0, 2, 3, 4]),
        senders: Vec::new(),
        stranger_wait: wait,
        budget: FREE,
    }
}

/// One copy of a packet: who sends it, and whether in a unicast frame.
#[derive(Clone, Copy)]
enum Frame {
    Broadcast(usize),
    Unicast(usize),
}
use Frame::{Broadcast, Unicast};

impl Bench<'_> {
    fn family(&self) -> Family {
        Family::of(self.flow.group)
    }

    fn use_backbone(&mut self, backbone: Backbone, needy: NeighborSet) {
        self.path.set_backbone(self.family(), Some(backbone));
        (self.path).forward_others(
            self.family(),
            Some(Forwarding::on_backbone(needy, Duration::ZERO)),
        );
    }

    /// Each sender's broadcast covers itself, and so many quarters of node 4.
    fn with_senders(&self, senders: &[(u8, u8)]) -> Backbone {
        let senders = senders.iter().map(|&(node, quarters)| Sender {
            link: self.link(node.into()),
            own: slots(&[node]),
            reach: Coverage::of(slots(&[node]), Coverage::WHOLE)
                + Coverage::of(slots(&[4]), quarters),
            wait: LONG,
        });
        Backbone {
            senders: senders.collect(),
            ..backbone(LONG)
        }
    }

    fn view(&mut self) -> FlowView {
        self.path.adopt(host::now(), self.flow);
        self.path.view(self.flow)
    }

    /// The type and payload of a frame with a new UDP packet of the flow.
    fn next_packet(&mut self) -> Vec<u8> {
        self.sent += 1;
        let udp = [PORT, PORT, 10, 0, self.sent as u16]
            .map(u16::to_be_bytes)
            .concat();
        match (self.flow.source, self.flow.group) {
            (IpAddr::V4(source), IpAddr::V4(group)) => {
                let start = [0x45, 0, 0, 30, 0, 0, 0, 0, 9, 17, 0, 0];
                let mut ip = [&start[..], &source.octets(), &group.octets()].concat();
                checksum::fill(0, &mut ip, 10);
                [&[0x08, 0x00], &ip[..], &udp].concat()
            }
            (source, group) => {
                let start = [0x86, 0xdd, 0x60, 0, 0, 0, 0, 10, 17, 9];
                [
                    &start[..],
                    &abi::address(source),
                    &abi::address(group),
                    &udp,
                ]
                .concat()
            }
        }
    }

    /// Whether the relay sends a packet of which it hears these copies, one just after the other.
    fn relays(&mut self, copies: &[Frame]) -> Result<bool> {
        self.path.tick(host::now());
        let (mesh, packet, before) = (self.mesh, self.next_packet(), self.view());
        let frames_before = mesh.node(1).frames()?;
        let mac = |node| wire::mac(mesh, node).to_vec();
        for (&copy, nth) in copies.iter().zip(0..) {
            let (node, to) = match copy {
                Broadcast(node) => (node, vec![0xff; 6]),
                Unicast(node) => (node, mac(1)),
            };
            let frame = [to, mac(node), packet.clone()].concat();
            mesh.node(node).enter(|| send_frame(&frame))?;
            wait_until(PATIENCE, || {
                let now = self.view();
                Ok(now.counters.packets > before.counters.packets
                    && now.duplicates == before.duplicates + nth)
            })?;
        }
        let decided = |view: &FlowView| view.forwarded + view.spared;
        wait_until(PATIENCE, || {
            Ok(decided(&self.view()) == decided(&before) + 1)
        })?;
        let forwarded = self.view().forwarded - before.forwarded;
        wait_until(PATIENCE, || {
            Ok((mesh.node(1).frames()? - frames_before).data.frames == forwarded)
        })?;
        Ok(forwarded == 1)
    }

    fn delay_line_names(&self) -> Result<Vec<String>> {
        let listing = self.mesh.node(1).run("ip -brief link")?;
        let names = listing.lines().filter_map(|line| line.split('@').next());
        Ok(names
            .filter(|name| name.starts_with("odmrpd"))
            .map(String::from)
            .collect())
    }
}

fn send_frame(frame: &[u8]) -> Result {
    let (socket, to) = wire::open_raw()?;
    sendto(socket.as_raw_fd(), frame, &to, MsgFlags::empty()).unwrap();
    Ok(())
}

fn in_both_families(forwarder: ForwarderChoice, story: Story) -> Result {
    on_mesh(star(), GROUP_V4, forwarder, story)?;
    on_mesh(star(), GROUP_V6, forwarder, story)
}

mod vm {
    use super::budgets::*;
    use super::delay_line::*;
    use super::second_look::*;
    use super::*;

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn order_holds_beside_fq_under_both_forwarders() -> Result {
        require!(
            netns_testbed::Need::MulticastRouting,
            netns_testbed::Need::Fq
        );
        for forwarder in [ForwarderChoice::Tc, ForwarderChoice::Mroute] {
            on_bench(forwarder, rule_changes)?;
            on_mesh(star(), GROUP_V6, forwarder, rule_changes_under_a_stream)?;
        }
        Ok(())
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn second_looks_and_budgets_hold_under_mroute() -> Result {
        require!(netns_testbed::Need::MulticastRouting);
        in_both_families(ForwarderChoice::Mroute, lone_packets)?;
        let stories: [Story; 5] = [
            covering_copies,
            large_packets,
            relay_budgets,
            source_budget,
            life_of_the_line,
        ];
        (stories.into_iter()).try_for_each(|story| on_bench(ForwarderChoice::Mroute, story))?;
        gateway(ForwarderChoice::Mroute)
    }
}
