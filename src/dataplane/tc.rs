//! Puts the packet program, and the `fq` qdisc that paces, on one interface, and takes them off.
//!
//! All that the daemon adds has a handle of its own, so that it knows what a killed daemon left.

use std::io;
use std::os::fd::RawFd;

use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, DelTrafficFilter, GetQueueDiscipline, GetTrafficFilter, NewQueueDiscipline,
    NewTrafficFilter,
};
use netlink_packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption,
};
use rtnetlink::packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};

use super::error::Error;
use super::program::Filters;
use crate::host::Netlink;

const fn handle(major: u16, minor: u16) -> TcHandle {
    TcHandle { major, minor }
}

const INGRESS: TcHandle = handle(0xffff, TcHandle::MIN_INGRESS);
const EGRESS: TcHandle = handle(0xffff, TcHandle::MIN_EGRESS);
/// Our filters' handle where the `clsact` qdisc was there before, and where we made it.
const GUEST: TcHandle = handle(0, 0x6d00);
const OWNER: TcHandle = handle(0, 0x6d01);
const OUR_ROOT: TcHandle = handle(0x6d00, 0);
/// Filters of different kinds cannot share a priority, so we take the first of these that works.
const PRIORITIES: std::ops::RangeInclusive<u32> = 1..=64;

const TCA_FQ_FLOW_PLIMIT: u16 = 2;
/// A paced flow has a whole wait's worth of packets queued, and the default is 100.
pub const FQ_FLOW_PACKETS: u32 = 4096;

/// The counters of our `fq`, in packets.
#[derive(Clone, Copy, Default)]
pub struct Queue {
    pub sent: u32,
    pub waiting: u32,
}

pub struct Hooks<'a> {
    pub netlink: &'a Netlink,
    pub ifindex: u32,
}

impl Hooks<'_> {
    /// Attaches whichever filter is missing. With `take_over`, also replaces those that are there.
    /// Returns whether anybody else has an ingress filter.
    pub fn attach(&self, filters: Filters, take_over: bool) -> Result<bool, Error> {
        let handle = if self.ensure_clsact()? { OWNER } else { GUEST };
        // Egress first: it finishes what ingress relays.
        for (hook, fd) in [(EGRESS, filters.egress), (INGRESS, filters.ingress)] {
            match self.filters(hook)?.into_iter().find(is_ours) {
                Some(old) if take_over => {
                    self.put_filter(hook, old.header.handle, old.header.info, fd)
                }
                Some(_) => Ok(()),
                None => self.add_filter(hook, handle, fd),
            }
            .map_err(Error::Attach)?;
        }
        Ok(!self.filters(INGRESS)?.iter().all(is_ours))
    }

    /// Undoes `attach` and `pace`. The interface may be gone already.
    pub fn detach(&self) {
        let (mut made_clsact, mut others) = (false, false);
        for hook in [INGRESS, EGRESS] {
            for mut filter in self.filters(hook).unwrap_or_default() {
                if is_ours(&filter) {
                    made_clsact |= filter.header.handle == OWNER;
                    filter.attributes.clear();
                    let _ = self.netlink.change(DelTrafficFilter(filter), 0);
                } else {
                    others = true;
                }
            }
        }
        if made_clsact && !others {
            let clsact = self.message(TcHandle::CLSACT, handle(0xffff, 0), "clsact");
            let _ = self.netlink.change(DelQueueDiscipline(clsact), 0);
        }
        self.stop_pacing();
    }

    /// Sees to it that an `fq` qdisc serves the interface, or says why none does.
    pub fn pace(&self) -> Result<(), String> {
        let mut qdiscs = self.qdiscs().map_err(|error| error.to_string())?;
        // The kernel's default qdiscs have no handle.
        qdiscs
            .retain(|q| q.header.parent != TcHandle::CLSACT && q.header.handle != TcHandle::UNSPEC);
        if qdiscs.iter().any(|qdisc| kind(qdisc) == "fq") {
            return Ok(());
        }
        if let Some(theirs) = qdiscs.first() {
            let kind = kind(theirs);
            return Err(format!(
                "it has a `{kind}` qdisc; put `fq` under that, or remove it"
            ));
        }
        let added = self.add_root("fq", [flow_limit(FQ_FLOW_PACKETS)]);
        added.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                "the kernel has no `fq` qdisc; install the module sch_fq".into()
            }
            _ => format!("cannot add the `fq` qdisc ({error})"),
        })
    }

    /// `None` unless our `fq` is there.
    pub fn queue(&self) -> Option<Queue> {
        let ours = (self.qdiscs().ok()?.into_iter()).find(|q| q.header.handle == OUR_ROOT)?;
        ours.attributes.iter().find_map(|a| match a {
            TcAttribute::Stats(stats) => Some(Queue {
                sent: stats.packets,
                waiting: stats.qlen,
            }),
            _ => None,
        })
    }

    /// Replaces our `fq` with an empty one that takes so many packets of each flow.
    pub fn empty_queue(&self, flow_packets: u32) {
        self.stop_pacing();
        // If this fails, the change is reported, and `pace` tries again.
        let _ = self.add_root("fq", [flow_limit(flow_packets)]);
    }

    pub fn limit_flows(&self, packets: u32) {
        let mut fq = self.message(TcHandle::ROOT, OUR_ROOT, "fq");
        fq.attributes.push(flow_limit(packets));
        let _ = self.netlink.change(NewQueueDiscipline(fq), 0);
    }

    pub fn add_root(
        &self,
        kind: &str,
        attributes: impl IntoIterator<Item = TcAttribute>,
    ) -> io::Result<()> {
        let mut qdisc = self.message(TcHandle::ROOT, OUR_ROOT, kind);
        qdisc.attributes.extend(attributes);
        (self.netlink).change(NewQueueDiscipline(qdisc), NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Whether the qdisc of `add_root` is still there.
    pub fn has_root(&self) -> io::Result<bool> {
        Ok((self.qdiscs()?.iter()).any(|qdisc| qdisc.header.handle == OUR_ROOT))
    }

    /// Removes our `fq`, if it is there. The kernel puts its default back.
    pub fn stop_pacing(&self) {
        let fq = self.message(TcHandle::ROOT, OUR_ROOT, "fq");
        let _ = self.netlink.change(DelQueueDiscipline(fq), 0);
    }

    /// Whether it has an `ingress` qdisc, which takes the place that ours needs.
    pub fn is_obstructed(&self) -> io::Result<bool> {
        let is_in_place = |qdisc: &TcMessage| qdisc.header.parent == TcHandle::CLSACT;
        Ok((self.qdiscs()?.iter()).any(|qdisc| is_in_place(qdisc) && kind(qdisc) != "clsact"))
    }

    /// Names the filters that get each packet before ours does.
    pub fn filters_ahead(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for (hook, side) in [(INGRESS, "ingress"), (EGRESS, "egress")] {
            let filters = self.filters(hook)?;
            let ahead = filters.iter().take_while(|filter| !is_ours(filter));
            names.extend(ahead.map(|one| {
                format!(
                    "the {} filter with `pref {}` on {side}",
                    kind(one),
                    one.header.info >> 16
                )
            }));
        }
        names.dedup();
        Ok(names)
    }

    /// Returns whether it had to be made.
    fn ensure_clsact(&self) -> Result<bool, Error> {
        let qdiscs = self.qdiscs()?;
        match qdiscs.iter().find(|q| q.header.parent == TcHandle::CLSACT) {
            Some(qdisc) if kind(qdisc) == "clsact" => Ok(false),
            Some(_) => Err(Error::IngressQdisc),
            None => {
                let clsact = self.message(TcHandle::CLSACT, handle(0xffff, 0), "clsact");
                let added = (self.netlink).change(NewQueueDiscipline(clsact), NLM_F_CREATE);
                added.map(|()| true).map_err(Error::Attach)
            }
        }
    }

    fn add_filter(&self, hook: TcHandle, handle: TcHandle, fd: RawFd) -> io::Result<()> {
        let every_protocol = u32::from((libc::ETH_P_ALL as u16).to_be());
        let mut result = Ok(());
        for priority in PRIORITIES {
            result = self.put_filter(hook, handle, priority << 16 | every_protocol, fd);
            if !matches!(&result, Err(error) if error.kind() == io::ErrorKind::InvalidInput) {
                break;
            }
        }
        result
    }

    fn put_filter(&self, hook: TcHandle, handle: TcHandle, info: u32, fd: RawFd) -> io::Result<()> {
        let options = [
            TcFilterBpfOption::ProgFd(fd as u32),
            TcFilterBpfOption::ProgName("odmrpd".into()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        let mut filter = self.message(hook, handle, "bpf");
        filter.header.info = info;
        (filter.attributes).push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
        (self.netlink).change(NewTrafficFilter(filter), NLM_F_CREATE | NLM_F_REPLACE)
    }

    fn message(&self, parent: TcHandle, handle: TcHandle, kind: &str) -> TcMessage {
        let mut message = TcMessage::with_index(self.ifindex as i32);
        message.header.parent = parent;
        message.header.handle = handle;
        message.attributes.push(TcAttribute::Kind(kind.into()));
        message
    }

    fn qdiscs(&self) -> io::Result<Vec<TcMessage>> {
        let all = (self.netlink).dump(GetQueueDiscipline(TcMessage::default()))?;
        let ours = all.into_iter().filter_map(|message| match message {
            NewQueueDiscipline(qdisc) if qdisc.header.index as u32 == self.ifindex => Some(qdisc),
            _ => None,
        });
        Ok(ours.collect())
    }

    fn filters(&self, hook: TcHandle) -> io::Result<Vec<TcMessage>> {
        let mut request = TcMessage::with_index(self.ifindex as i32);
        request.header.parent = hook;
        let all = self.netlink.dump(GetTrafficFilter(request))?;
        // Each priority has a heading with no handle.
        let filters = all.into_iter().filter_map(|message| match message {
            NewTrafficFilter(filter) if filter.header.handle != TcHandle::UNSPEC => Some(filter),
            _ => None,
        });
        Ok(filters.collect())
    }
}

fn flow_limit(packets: u32) -> TcAttribute {
    let limit = DefaultNla::new(TCA_FQ_FLOW_PLIMIT, packets.to_ne_bytes().into());
    TcAttribute::Options(vec![TcOption::Other(limit)])
}

fn is_ours(filter: &TcMessage) -> bool {
    kind(filter) == "bpf" && [GUEST, OWNER].contains(&filter.header.handle)
}

fn kind(message: &TcMessage) -> &str {
    let kind = message.attributes.iter().find_map(|a| match a {
        TcAttribute::Kind(kind) => Some(kind.as_str()),
        _ => None,
    });
    kind.unwrap_or_default()
}
