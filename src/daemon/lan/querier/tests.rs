//! Stories of one querier, in virtual time.

use super::*;

const GROUP: &str = "239.1.1.1";

struct Story {
    querier: Querier,
    now: Time,
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

impl Story {
    /// The querier 10.0.0.5, after its first queries.
    fn new() -> Self {
        let querier = Querier::new(Time(0), address("10.0.0.5"), LanKeys::default());
        let now = Time(0);
        let mut story = Self { querier, now };
        assert_eq!(story.wait(10).len(), 4);
        story
    }

    fn wait(&mut self, seconds: u64) -> Vec<Query> {
        let (end, mut sent) = (self.now + Duration::from_secs(seconds), Vec::new());
        while self.querier.next_deadline() <= end {
            sent.extend(self.querier.handle_timer(self.querier.next_deadline()));
        }
        self.now = end;
        sent
    }

    fn report(&mut self, change: Change, sources: &[&str]) {
        let record = Record {
            group: address(GROUP),
            change,
            sources: sources.iter().copied().map(address).collect(),
        };
        assert!(self.querier.handle_record(self.now, &record));
    }

    fn filter(&self) -> Option<SourceFilter> {
        self.querier.listeners().map(|(_, filter)| filter).next()
    }
}

#[test]
fn a_listener_may_miss_five_queries() {
    let mut story = Story::new();
    story.report(Change::WantsAll, &[]);
    assert_eq!(story.wait(365).len(), 6);
    assert_eq!(story.filter(), Some(SourceFilter::ANY));
    story.wait(10);
    assert_eq!(story.filter(), None);
}

#[test]
fn a_leave_ends_the_group_only_if_nobody_answers() {
    let mut story = Story::new();
    story.report(Change::WantsAll, &[]);
    story.report(Change::WantsOnlySources, &[]);
    assert_eq!(story.wait(0)[0].group, Some(address(GROUP)));
    story.report(Change::WantsAll, &[]);
    assert_eq!(story.wait(5), []);
    assert_eq!(story.filter(), Some(SourceFilter::ANY));

    story.report(Change::WantsOnlySources, &[]);
    assert_eq!(story.wait(3).len(), 3);
    assert_eq!(story.filter(), None);
}

#[test]
fn a_leave_is_ignored_while_an_igmpv1_host_listens() {
    let mut story = Story::new();
    story.report(Change::WantsAllV1, &[]);
    story.report(Change::WantsOnlySources, &[]);
    assert_eq!(story.wait(5), []);
    assert_eq!(story.filter(), Some(SourceFilter::ANY));
}

#[test]
fn sources_come_and_go_one_by_one() {
    let mut story = Story::new();
    story.report(Change::WantsSources, &["10.1.0.1", "10.1.0.2"]);
    story.report(Change::DropsSources, &["10.1.0.1"]);
    assert_eq!(story.wait(3)[0].sources, [address("10.1.0.1")]);
    let left = SourceFilter::Include([address("10.1.0.2")].into());
    assert_eq!(story.filter(), Some(left));
}

#[test]
fn the_lowest_address_queries_until_it_falls_silent() {
    let mut story = Story::new();
    let general = Query::default();
    for loser in ["10.0.0.9", "0.0.0.0"] {
        (story.querier).handle_query(story.now, address(loser), &general);
        assert_eq!(story.querier.elected(), address("10.0.0.5"));
    }
    (story.querier).handle_query(story.now, address("10.0.0.1"), &general);
    story.report(Change::WantsAll, &[]);
    story.report(Change::WantsOnlySources, &[]);
    assert_eq!(story.wait(250), []);
    assert_eq!(story.filter(), Some(SourceFilter::ANY));
    assert_eq!(story.wait(10).len(), 1);
    assert_eq!(story.querier.elected(), address("10.0.0.5"));
}

#[test]
fn another_querier_lasts_for_as_many_intervals_as_it_says() {
    let mut story = Story::new();
    let general = Query {
        interval: Some(Duration::from_secs(60)),
        robustness: Some(ROBUSTNESS),
        ..Query::default()
    };
    (story.querier).handle_query(story.now, address("10.0.0.1"), &general);
    assert_eq!(story.wait(184), []);
    assert_eq!(story.wait(2).len(), 1);
}

#[test]
fn a_router_that_does_not_query_follows_the_querier_s_probes() {
    let mut story = Story::new();
    story.report(Change::WantsAll, &[]);
    let probe = Query {
        group: Some(address(GROUP)),
        ..Query::default()
    };
    (story.querier).handle_query(story.now, address("10.0.0.1"), &probe);
    assert_eq!(story.wait(3), []);
    assert_eq!(story.filter(), None);
}

#[test]
fn a_full_table_refuses_new_groups_and_keeps_the_old() {
    let mut story = Story::new();
    let mut join = |number: usize| {
        let record = Record {
            group: std::net::Ipv4Addr::from_bits(0xef00_0000 + number as u32).into(),
            change: Change::WantsAll,
            sources: Vec::new(),
        };
        story.querier.handle_record(story.now, &record)
    };
    assert!((0..MAX_GROUPS).all(&mut join));
    assert!(!join(MAX_GROUPS) && join(0));
}
