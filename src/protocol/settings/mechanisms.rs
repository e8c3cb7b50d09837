//! The keys that choose ODMRP's mechanisms, and what each choice needs of the rest of the router.

use super::Settings;
use crate::protocol::named_enum;

named_enum! {
    pub enum Filter {
        Mpr = "mpr",
        Fuzzy = "fuzzy",
    }
}

named_enum! {
    pub enum Upstream {
        First = "first",
        FewestForwarders = "fewest-forwarders",
        Stable = "stable",
        Cheapest = "cheapest",
    }
}

named_enum! {
    pub enum RefreshRule {
        Periodic = "periodic",
        Feedback = "feedback",
        Backoff = "backoff",
    }
}

named_enum! {
    pub enum RepairRule {
        Prediction = "prediction",
        TopologyChange = "topology-change",
        Backup = "backup",
        Local = "local",
    }
}

named_enum! {
    pub enum AdmissionRule {
        None = "none",
        Bandwidth = "bandwidth",
    }
}

/// What a mechanism needs of the rest of the router while it is on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// The text completes "... through Hellos", in the error for a config that turns them off.
    Hellos(&'static str),
    /// The host's and the radio's readings.
    Readings,
    /// The data path's counters, often enough to notice a flow's silence.
    FrequentCounters,
    MultipointRelays,
    /// Queries record the routers that they pass.
    Paths,
    /// A neighbour outlasts more lost Hellos, because losing it stops its packets at once.
    LastingNeighbors,
    /// A Hello is sent only after a cycle in which the node has broadcast nothing else.
    SpareHellos,
    /// Hellos tell how many frames of data were sent, so that those count toward a link's delivery.
    CountedFrames,
    /// Every node sends Hellos, so a neighbour that has sent none is listed only while it is heard.
    HellosFromAll,
}

impl Settings {
    /// A node whose backup paths have all failed goes on to local repair.
    pub fn repairs_locally(&self) -> bool {
        (self.repair.iter()).any(|one| matches!(one, RepairRule::Local | RepairRule::Backup))
    }

    /// Whether relays keep exact lists of their downstream neighbours.
    pub fn keeps_branches(&self) -> bool {
        self.upstream == Upstream::Cheapest || self.unicast_frames
    }

    pub fn needs(&self, need: Need) -> bool {
        self.all_needs().any(|one| one == need)
    }

    /// What the variant's engine and the chosen mechanisms need.
    pub(super) fn all_needs(&self) -> impl Iterator<Item = Need> {
        use Need::*;
        let filters = |filter| self.query_filters.contains(&filter);
        let repairs = |rule| self.repair.contains(&rule);
        let needs: [(bool, &'static [Need]); _] = [
            (true, self.variant.engine().needs()),
            (
                filters(Filter::Mpr),
                &[MultipointRelays, Hellos("multipoint relays are chosen")],
            ),
            (filters(Filter::Fuzzy), &[Readings, CountedFrames]),
            (
                self.upstream == Upstream::Stable,
                &[Paths, Hellos("stability is measured"), SpareHellos],
            ),
            (self.upstream == Upstream::Cheapest, &[Paths]),
            (self.has_backbone(), &[CountedFrames]),
            (repairs(RepairRule::Prediction), &[Readings]),
            (
                repairs(RepairRule::TopologyChange),
                &[Hellos("changes of topology are seen")],
            ),
            (self.repairs_locally(), &[Paths, FrequentCounters]),
            (
                self.admission == AdmissionRule::Bandwidth,
                &[Readings, Hellos("the bandwidth in use is learnt")],
            ),
            (
                self.keeps_branches(),
                &[
                    Readings,
                    LastingNeighbors,
                    CountedFrames,
                    Hellos("links are rated"),
                ],
            ),
        ];
        let on = needs.into_iter().filter(|(is_on, _)| *is_on);
        on.flat_map(|(_, needs)| needs).copied()
    }
}
