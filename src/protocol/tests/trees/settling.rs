//! Whatever has happened to a mesh, its trees settle: free of loops, and reaching every member that
//! can be reached. `TREE_CASES` sets the number of cases.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use proptest::sample::Index;

use super::*;

/// With the default settings, a source's link takes 3 ms and a relay's 8 ms.
const SOURCE_DELAY: usize = 3;
const RELAY_DELAY: usize = 8;

pub fn cases(in_ci: u32) -> u32 {
    std::env::var("TREE_CASES").map_or(in_ci, |cases| cases.parse().expect("a number of cases"))
}

#[derive(Debug, Clone)]
enum Change {
    Membership,
    Link(Index),
    OneWay(Index),
    Restart,
    /// Low battery, and low bit rate.
    Readings(bool, bool),
}

#[derive(Debug, Clone)]
struct Story {
    nodes: usize,
    links: Vec<(Index, Index)>,
    members: Vec<Index>,
    loss: f64,
    /// The most relays in a row that the delay allows.
    max_relays: Option<usize>,
    /// Each with its node, and the milliseconds until the next.
    changes: Vec<(Change, Index, u64)>,
    seed: u64,
}

prop_compose! {
    fn story()(nodes in 3..16usize)(
        nodes in Just(nodes), links in vec(any::<(Index, Index)>(), nodes..3 * nodes), members in vec(any::<Index>(), 0..8),
        loss in prop_oneof![Just(0.0), 0.0..0.4], max_relays in prop::option::of(0..5usize), seed in any::<u64>(),
        changes in vec((prop_oneof![
            3 => Just(Change::Membership),
            4 => any::<Index>().prop_map(Change::Link),
            1 => any::<Index>().prop_map(Change::OneWay),
            1 => Just(Change::Restart),
            1 => any::<(bool, bool)>().prop_map(|(power, rate)| Change::Readings(power, rate)),
        ], any::<Index>(), prop_oneof![0..100u64, 0..3000u64]), 0..30),
    ) -> Story {
        Story { nodes, links, members, loss, max_relays, changes, seed }
    }
}

/// The mesh, and what is true of it.
struct World {
    net: Net,
    toml: String,
    /// (sender, receiver)
    links: BTreeSet<(usize, usize)>,
    members: BTreeSet<usize>,
    unfit: BTreeSet<usize>,
}

const SOURCES: [usize; 2] = [0, 1];

impl World {
    fn after(story: &Story, variant: &str) -> Self {
        let delay = |relays| {
            format!(
                "max-delay = '{}ms'",
                SOURCE_DELAY + RELAY_DELAY * relays + 1
            )
        };
        let delay = story.max_relays.map_or(String::new(), delay);
        let toml = format!(
            "{variant}[[group]]\nrange = '{GROUP}'\nbandwidth = '50kb/s'\nmin-power = 0.3\n{delay}"
        );
        let (links, members, unfit) = Default::default();
        let net = Net::seeded(story.nodes, &[], &toml, story.seed);
        let mut world = Self {
            net,
            toml,
            links,
            members,
            unfit,
        };
        for (a, b) in &story.links {
            world.change(a.index(story.nodes), &Change::Link(*b));
        }
        for member in &story.members {
            world.change(member.index(story.nodes), &Change::Membership);
        }
        world.net.loss = story.loss;
        world.stream(4000);
        for (change, node, pause) in &story.changes {
            world.change(node.index(story.nodes), change);
            world.stream(*pause);
        }
        world.net.loss = 0.0;
        world.stream(45_000);
        world
    }

    fn stream(&mut self, milliseconds: u64) {
        for start in (0..milliseconds).step_by(400) {
            SOURCES
                .into_iter()
                .for_each(|source| self.net.send(source, flow(source)));
            self.net.run(ms((milliseconds - start).min(400)));
        }
    }

    fn change(&mut self, node: usize, change: &Change) {
        let nodes = self.net.hosts.len();
        let other = |index: &Index| (node + 1 + index.index(nodes - 1)) % nodes;
        match change {
            Change::Membership if self.members.remove(&node) => self.net.leave(node),
            Change::Membership => {
                self.members.insert(node);
                self.net.join(node);
            }
            Change::Link(index) | Change::OneWay(index) => {
                // Half the changes cut a link that is there.
                let heard: Vec<usize> = self.hearers(node).collect();
                let is_cut =
                    index.index(1024) % 2 == 1 && !heard.is_empty() && self.net.now > Time(1);
                let other = if is_cut {
                    *index.get(&heard)
                } else {
                    other(index)
                };
                self.net.connect(node, other);
                self.links.extend([(node, other), (other, node)]);
                let ways = if matches!(change, Change::OneWay(_)) {
                    1
                } else {
                    2 * usize::from(is_cut)
                };
                for (sender, receiver) in [(node, other), (other, node)].into_iter().take(ways) {
                    self.net.cut_one_way(sender, receiver);
                    self.links.remove(&(sender, receiver));
                }
            }
            Change::Restart => {
                self.net.restart(node, &self.toml);
                self.unfit.remove(&node);
                if self.members.contains(&node) {
                    self.net.join(node);
                }
            }
            Change::Readings(..) if SOURCES.contains(&node) => {}
            &Change::Readings(lacks_power, lacks_rate) => {
                let battery = if lacks_power { 0.1 } else { 1.0 };
                set_readings(
                    &mut self.net,
                    node,
                    battery,
                    if lacks_rate { 10 } else { 6000 },
                );
                self.unfit.remove(&node);
                self.unfit
                    .extend((lacks_power || lacks_rate).then_some(node));
            }
        }
    }

    fn hearers(&self, node: usize) -> impl Iterator<Item = usize> {
        self.links
            .range((node, 0)..(node + 1, 0))
            .map(|&(_, other)| other)
    }

    /// The hops to each node that two-way links lead to, through nodes that `may_relay`.
    fn reach(
        &self,
        start: usize,
        may_relay: impl Fn(usize, usize) -> bool,
    ) -> BTreeMap<usize, usize> {
        let (mut hops, mut queue) = (BTreeMap::from([(start, 0)]), VecDeque::from([(start, 0)]));
        while let Some((node, depth)) = queue.pop_front() {
            for other in self
                .hearers(node)
                .filter(|&other| self.links.contains(&(other, node)))
            {
                if let Entry::Vacant(unseen) = hops.entry(other) {
                    unseen.insert(depth + 1);
                    queue.extend(may_relay(other, depth + 1).then_some((other, depth + 1)));
                }
            }
        }
        hops
    }

    /// Checks that parents and children agree over two-way links, that no path loops, and that each
    /// leaf is wanted. Gives each node's root and its hops from it.
    fn roots(
        &self,
        tree: &[(Option<Link>, Vec<Link>)],
        is_wanted: impl Fn(usize) -> bool,
    ) -> Vec<(usize, usize)> {
        let climb = |(node, (upstream, downstream)): (usize, &(Option<Link>, Vec<Link>))| {
            for &child in downstream {
                assert_eq!(
                    tree[node_of(child)].0,
                    Some(link(node)),
                    "{node} lists {child:?}"
                );
            }
            if let Some(parent) = upstream.map(node_of) {
                assert!(
                    tree[parent].1.contains(&link(node)),
                    "{parent} omits {node}"
                );
                assert!(
                    self.links.contains(&(node, parent)) && self.links.contains(&(parent, node))
                );
                assert!(
                    is_wanted(node) || !downstream.is_empty(),
                    "{node} is not pruned"
                );
            }
            let path = std::iter::successors(Some(node), |&node| tree[node].0.map(node_of));
            let (hops, root) = path.take(tree.len() + 1).enumerate().last().unwrap();
            assert!(hops < tree.len(), "{node} is on a loop");
            (root, hops)
        };
        tree.iter().enumerate().map(climb).collect()
    }

    fn assert_delivers(&mut self, source: usize, reachable: impl Fn(usize) -> bool) {
        self.net.hosts.iter_mut().for_each(|host| host.received = 0);
        self.net.send(source, flow(source));
        self.net.land();
        for &member in self
            .members
            .iter()
            .filter(|&&member| member != source && reachable(member))
        {
            assert_eq!(
                self.net.hosts[member].received, 1,
                "from {source} to {member}"
            );
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: cases(48), max_shrink_iters: 200, ..seeded() })]

    #[test]
    fn maodv_has_one_tree_in_each_part_of_the_mesh(story in story()) {
        let mut world = World::after(&story, MAODV);
        let views: Vec<_> = (0..story.nodes).map(|node| world.net.snapshot(node).trees.pop()).collect();
        let tree: Vec<_> = views.iter().cloned().map(|view| view.map(|view| (view.upstream, view.downstream)).unwrap_or_default()).collect();
        let roots = world.roots(&tree, |node| world.members.contains(&node) || SOURCES.contains(&node));
        for &member in &world.members {
            let root = roots[member].0;
            prop_assert!(views[root].as_ref().is_some_and(|view| view.is_leader) && world.members.contains(&root));
            prop_assert_eq!(views[member].as_ref().unwrap().leader, Some(address(root)));
            let part = world.reach(member, |_, _| true);
            prop_assert!(part.keys().filter(|node| world.members.contains(node)).all(|&node| roots[node].0 == root));
        }
        for source in SOURCES {
            let part = world.reach(source, |_, _| true);
            world.assert_delivers(source, |member| part.contains_key(&member));
        }
    }

    #[test]
    fn emcr_reaches_just_the_members_that_its_constraints_allow(story in story()) {
        let mut world = World::after(&story, EMCR);
        for source in SOURCES {
            let view = |node| world.net.snapshot(node).routes.into_iter().find(|route| route.flow == flow(source));
            let tree: Vec<_> = (0..story.nodes).map(|node| view(node).map(|view| (view.upstream, view.downstream)).unwrap_or_default()).collect();
            let roots = world.roots(&tree, |node| world.members.contains(&node));
            let may_relay = |node, hops| !world.unfit.contains(&node) && story.max_relays.is_none_or(|most| hops <= most);
            let allowed = world.reach(source, may_relay);
            for (node, &(root, hops)) in roots.iter().enumerate() {
                prop_assert!(tree[node].1.is_empty() || root == source && may_relay(node, hops), "{} relays for {}", node, source);
                prop_assert!(!world.members.contains(&node) || (root == source) == allowed.contains_key(&node), "member {} of {}", node, source);
            }
            world.assert_delivers(source, |member| allowed.contains_key(&member));
        }
    }
}
