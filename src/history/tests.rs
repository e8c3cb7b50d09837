use std::collections::BTreeMap;
use std::net::IpAddr;

use proptest::prelude::*;

use super::period::{Counts, Happening, Period, Second};
use super::record::Unreadable;
use super::story::{Story, sum};
use super::*;
use crate::protocol::{Flow, Way};

const BEGAN: Second = 1_900_000_000;
const ALWAYS: Window = Window {
    from: Second::MIN,
    to: Second::MAX,
};
const RATE: u64 = 25;

fn address(number: u32) -> IpAddr {
    IpAddr::from((0x0a00_0000 + number).to_be_bytes())
}

fn flow(number: u32) -> Flow {
    Flow {
        group: [239, 1, 1, 1].into(),
        source: address(number),
    }
}

/// A listener whose one neighbour brings it a call.
struct Node {
    record: Record,
    recorder: Recorder,
    now: Second,
    call: Option<FlowSeen>,
    neighbor: Option<NeighborSeen>,
    busy: Option<f64>,
    news: Vec<News>,
}

impl Node {
    fn new() -> Self {
        let mut record = Record::default();
        record.name = "base".into();
        record.set_clock(1, BEGAN, 100);
        record.add(&Period::of(100, Happening::Started));
        let mut node = Self {
            record,
            recorder: Recorder::default(),
            now: 100,
            call: None,
            neighbor: Some(NeighborSeen {
                addresses: vec![address(2), "fe80::2".parse().unwrap()],
                heard_at: 100,
                loss_percent: Some(0),
                loss_to_percent: None,
                is_one_way: false,
            }),
            busy: None,
            news: Vec::new(),
        };
        node.hear(20, 0);
        node.news.clear();
        node
    }

    fn tick(&mut self) {
        self.now += 1;
        let (period, news) = self.recorder.observe(Observation {
            now: self.now,
            neighbors: Vec::from_iter(self.neighbor.clone()),
            flows: self
                .call
                .iter()
                .map(|call| (flow(1), call.clone()))
                .collect(),
            dropped: BTreeMap::new(),
            busy: self.busy,
            is_limiting: false,
            capacity: 6e6,
        });
        self.record.add(&period);
        self.news.extend(news);
    }

    fn call(&mut self) -> &mut FlowSeen {
        self.call.get_or_insert(FlowSeen {
            has_listeners: true,
            patience: 1,
            numbers: Some([0, 0]),
            ..FlowSeen::default()
        })
    }

    /// So many packets are missing in each second.
    fn hear(&mut self, seconds: u32, missing: u64) {
        for _ in 0..seconds {
            let call = self.call();
            call.totals.received += RATE - missing;
            call.totals.missing += missing;
            *call.copies.entry(address(2)).or_default() += RATE - missing;
            call.numbers.as_mut().unwrap()[1] += RATE as u16;
            self.neighbor
                .iter_mut()
                .for_each(|one| one.heard_at = self.now + 1);
            self.tick();
        }
    }

    /// The data path forgets the call meanwhile.
    fn hear_nothing(&mut self, seconds: u32) {
        for second in 0..seconds {
            self.call.take_if(|_| second == 10);
            self.tick();
        }
    }

    fn story(&self) -> Story {
        Story::new(&self.record, ALWAYS, None)
    }

    fn worst(&self) -> (Second, Second, String) {
        let worst = self.story().findings.remove(0);
        (worst.from - BEGAN, worst.to - BEGAN, worst.text)
    }
}

#[test]
fn a_bad_minute_is_told_first_and_to_the_second_even_a_day_later() {
    let mut node = Node::new();
    node.neighbor.as_mut().unwrap().loss_percent = Some(30);
    node.hear(60, 5);
    node.hear(30, 0);
    assert!(
        matches!(node.news[..], [News::Suffers(..), News::Recovered(_)]),
        "{:?}",
        node.news
    );
    let (from, to, text) = node.worst();
    assert_eq!((from, to), (120, 180));
    assert_eq!(
        text,
        "The flow from 10.0.0.1 to 239.1.1.1 lost 20% of its packets (300 of 1505). \
         The likely cause is a weak link from 10.0.0.2, which loses 30% of its frames."
    );
    node.hear_nothing(86_400);
    assert_eq!(node.worst(), (from, to, text));
    let at = |second| Story::new(&node.record, Window::around(BEGAN + second), None);
    assert_eq!(
        [150, 270].map(|second| at(second).findings[0].code == "loss"),
        [true, false]
    );
    node.hear_nothing(3900);
    assert!(node.story().flows.is_empty());
}

#[test]
fn packets_that_come_late_and_a_chance_loss_are_no_fault() {
    let mut node = Node::new();
    node.hear(1, 10);
    node.call().totals.missing -= 10;
    node.call().totals.received += 10;
    node.hear(10, 0);
    node.hear(1, 2);
    node.hear(10, 0);
    assert_eq!(
        (&node.news[..], node.story().flows[0].counts.missing),
        (&[][..], 2)
    );
}

#[test]
fn a_node_without_listeners_does_not_suffer_from_what_passes_it_by() {
    let mut node = Node::new();
    node.call().has_listeners = false;
    node.hear(20, 20);
    assert_eq!(node.news, []);
}

#[test]
fn each_cause_is_told_apart() {
    let cause = |change: fn(&mut Node)| {
        let mut node = Node::new();
        change(&mut node);
        node.hear(5, 5);
        node.recorder.loss(flow(1)).unwrap().blame.cause
    };
    assert_eq!(cause(|_| {}), Cause::EarlierHop);
    assert_eq!(cause(|node| node.busy = Some(0.95)), Cause::Overload);
    assert_eq!(
        cause(|node| node.neighbor.as_mut().unwrap().is_one_way = true),
        Cause::OneWayLink
    );
    let mut node = Node::new();
    node.call().totals.dropped.insert(Cause::Budget, 20);
    node.hear(1, 0);
    assert_eq!(
        node.recorder.loss(flow(1)).unwrap().blame.cause,
        Cause::Budget
    );
}

#[test]
fn a_long_silence_is_a_loss_only_if_the_count_has_run_on() {
    for (first, missing) in [(20 * 25 + 30 * 25, 750), (1280, 0), (3001, 0)] {
        let mut node = Node::new();
        node.hear_nothing(30);
        node.call().numbers = Some([first, first]);
        node.hear(5, 0);
        assert_eq!(node.story().flows[0].counts.missing, missing, "{first}");
    }
}

#[test]
fn a_flow_that_goes_with_its_neighbor_is_cut_off_until_that_returns() {
    let mut node = Node::new();
    node.hear_nothing(15);
    let mut neighbor = node.neighbor.take();
    // It is heard again only in IPv6 at first.
    neighbor.as_mut().unwrap().addresses.remove(0);
    node.hear_nothing(45);
    node.neighbor = neighbor;
    node.hear_nothing(20);
    let (from, to, text) = node.worst();
    assert_eq!((from, to), (120, 180));
    assert!(
        text.ends_with("was cut off. The likely cause is a break in the link from 10.0.0.2."),
        "{text}"
    );
    assert_eq!(
        node.story().findings[1].text,
        "Neighbour 10.0.0.2 was out of reach for 1m 1s."
    );
}

#[test]
fn a_clock_that_is_set_late_puts_this_boot_right_and_leaves_the_last_alone() {
    let mut node = Node::new();
    node.record.set_clock(2, 0, 5);
    node.record.add(&Period::of(5, Happening::Started));
    let times = |node: &Node| Vec::from_iter(node.record.periods(ALWAYS).map(|period| period.from));
    assert!(times(&node).is_sorted());
    node.record.set_clock(2, BEGAN + 1000, 8);
    assert_eq!(
        times(&node),
        [100, 110, 120, 1005].map(|second| BEGAN + second)
    );
    let story = node.story();
    let [restart, clock] = ["restart", "clock"]
        .map(|code| story.findings.iter().find(|one| one.code == code).unwrap());
    assert_eq!(
        [restart.from, restart.to, clock.from],
        [121, 1005, 1008].map(|second| BEGAN + second)
    );
    assert!(restart.text.contains("without warning"));
}

#[test]
fn a_crowded_day_fits_and_keeps_the_flows_that_suffered() {
    let mut record = Record::default();
    record.set_clock(1, BEGAN, 0);
    for second in (0..26 * 3600)
        .step_by(60)
        .chain((26 * 3600..26 * 3600 + 900).step_by(10))
    {
        let mut period = Period::of(second, Happening::Way(flow(1), Way::Tree));
        for number in 0..200 {
            let part = period.flows.entry(flow(number)).or_default();
            part.has_listeners = true;
            part.counts = Counts {
                received: 1000,
                missing: (number == 150).into(),
                ..Counts::default()
            };
        }
        record.add(&period);
    }
    let bytes = record.write();
    assert!(
        (MAX_BYTES * 3 / 4..=MAX_BYTES).contains(&bytes.len()),
        "{}",
        bytes.len()
    );
    let periods = Vec::from_iter(Record::read(&bytes).unwrap().periods(ALWAYS));
    assert!(
        periods
            .iter()
            .all(|period| period.flows.contains_key(&flow(150)))
    );
    let all = sum(periods).unwrap();
    assert!(all.is_cut && all.to - all.from > 24 * 3600);
}

#[test]
fn endless_reboots_cannot_grow_the_record() {
    let mut record = Record::default();
    let mut period = Period::at(5);
    period
        .flows
        .extend((0..200).map(|number| (flow(number), Default::default())));
    for boot in 0..700 {
        record.set_clock(boot, 0, 5);
        record.add(&period);
    }
    assert!((MAX_BYTES * 3 / 4..=MAX_BYTES).contains(&record.write().len()));
}

const VERSION_1: &[u8] = include_bytes!("version-1.history");

#[test]
fn a_file_of_version_1_opens_whole() {
    let story = Story::new(&Record::read(VERSION_1).unwrap(), ALWAYS, None);
    let mut codes = Vec::from_iter(story.findings.iter().map(|one| one.code));
    codes.sort_unstable();
    assert_eq!(
        codes.join(" "),
        "clock loss neighbor-came neighbor-went reload reload-refused start stop way"
    );
    let counts = &story.flows[0].counts;
    assert_eq!(
        (
            counts.received,
            counts.missing,
            counts.dropped[&Cause::Budget]
        ),
        (1200, 50, 1)
    );
    assert_eq!((&*story.node, story.links[0].loss), ("base", Some(0.18)));
}

#[test]
fn a_file_that_is_cut_or_altered_is_refused() {
    for place in 0..VERSION_1.len() {
        let mut altered = VERSION_1.to_vec();
        altered[place] ^= 4;
        assert!(Record::read(&altered).is_err() && Record::read(&VERSION_1[..place]).is_err());
    }
    assert_eq!(Record::read(b"odmrpd history 2\n"), Err(Unreadable::Newer));
}

proptest! {
    #[test]
    fn a_forged_file_harms_nothing(changes in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
        let mut body = VERSION_1[49..].to_vec();
        for (place, octet) in changes {
            let length = body.len();
            body[place % length] = octet;
        }
        hostile::body(&body);
    }
}
