//! Joins a survey's answers into one graph, with a node for each machine that anyone has heard.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::account::{Account, Neighbor};
use crate::protocol::named_enum;
use crate::wire::diagnostic::Token;

/// Nodes that are known only from their neighbours.
const MAX_UNANSWERED: usize = 1024;
/// A link that loses this many percent may lose every copy of a question, and still be there.
const LOSSY_PERCENT: u8 = 20;

named_enum! {
    pub enum State {
        Answered = "answered",
        Older = "older",
        Silent = "silent",
        Unverified = "unverified",
    }
}

pub struct Node<'a> {
    pub address: IpAddr,
    /// Its address, and a number if an earlier node has the same.
    pub id: String,
    pub state: State,
    pub has_twin: bool,
    pub account: Option<&'a Account>,
    /// For each entry of the account's neighbours, the place of that node. `None` for a link that is gone.
    neighbors: Vec<Option<usize>>,
}

impl Node<'_> {
    pub fn neighbor(&self, entry: usize) -> Option<(usize, &Neighbor)> {
        Some((
            (*self.neighbors.get(entry)?)?,
            self.account?.neighbors.get(entry)?,
        ))
    }

    /// The places of the nodes that it hears, and what it says of each link.
    pub fn hears(&self) -> impl Iterator<Item = (usize, &Neighbor)> {
        (0..self.neighbors.len()).filter_map(|entry| self.neighbor(entry))
    }
}

/// The node that asked is the first.
pub struct Topology<'a> {
    pub nodes: Vec<Node<'a>>,
    by_token: BTreeMap<Token, usize>,
    by_address: BTreeMap<IpAddr, usize>,
}

impl<'a> Topology<'a> {
    pub fn new(own: Token, accounts: &'a BTreeMap<Token, Account>) -> Self {
        let mut topology = Self {
            nodes: Vec::new(),
            by_token: BTreeMap::new(),
            by_address: BTreeMap::new(),
        };
        let mut answered =
            Vec::from_iter(accounts.iter().filter_map(|(&token, account)| {
                Some((token, *account.addresses.first()?, account))
            }));
        answered.sort_by_key(|&(token, address, _)| (token != own, address));
        for &(token, address, account) in &answered {
            let place = topology.add(address, Some(token), State::Answered, Some(account));
            for &other in &account.addresses {
                topology.by_address.entry(other).or_insert(place);
            }
        }
        // Those with tokens come first, so that the same nodes are not added again by their addresses.
        let mut heard = Vec::from_iter(accounts.values().flat_map(|account| &account.neighbors));
        heard.sort_by_key(|one| (one.token.is_none(), one.address));
        for neighbor in heard {
            if topology.nodes.len() < answered.len() + MAX_UNANSWERED {
                topology.add_unanswered(neighbor);
            }
        }
        for (place, (.., account)) in answered.into_iter().enumerate() {
            let others = account
                .neighbors
                .iter()
                .map(|one| topology.end_of_link(one));
            topology.nodes[place].neighbors = others
                .map(|other| other.filter(|&other| other != place))
                .collect();
        }
        topology.number_twins();
        topology
    }

    fn add(
        &mut self,
        address: IpAddr,
        token: Option<Token>,
        state: State,
        account: Option<&'a Account>,
    ) -> usize {
        let (place, id, neighbors) = (self.nodes.len(), address.to_string(), Vec::new());
        self.nodes.push(Node {
            address,
            id,
            state,
            has_twin: false,
            account,
            neighbors,
        });
        self.by_token.extend(token.map(|token| (token, place)));
        self.by_address.entry(address).or_insert(place);
        place
    }

    fn add_unanswered(&mut self, neighbor: &Neighbor) {
        let place = self.place_of(neighbor);
        let place = place
            .unwrap_or_else(|| self.add(neighbor.address, neighbor.token, State::Silent, None));
        self.by_address.entry(neighbor.address).or_insert(place);
        let has_token = || self.by_token.values().any(|&other| other == place);
        if neighbor.has(Neighbor::IS_UNVERIFIED) && self.nodes[place].account.is_none() {
            self.nodes[place].state = State::Unverified;
        } else if neighbor.has(Neighbor::IS_OLDER)
            && self.nodes[place].state == State::Silent
            && !has_token()
        {
            self.nodes[place].state = State::Older;
        }
    }

    fn place_of(&self, neighbor: &Neighbor) -> Option<usize> {
        match neighbor.token {
            Some(token) => self.by_token.get(&token).copied(),
            None => self.by_address.get(&neighbor.address).copied(),
        }
    }

    /// A node that has answered, and was not heard to pass the question on, has moved out of range,
    /// unless the link's loss explains that.
    fn end_of_link(&self, neighbor: &Neighbor) -> Option<usize> {
        let place = self.place_of(neighbor)?;
        let is_lossy = neighbor.loss_percent >= Some(LOSSY_PERCENT);
        let is_there = neighbor.token.is_some() || neighbor.has(Neighbor::WAS_THERE);
        (is_there || is_lossy || self.nodes[place].account.is_none()).then_some(place)
    }

    fn number_twins(&mut self) {
        let mut users: BTreeMap<IpAddr, Vec<usize>> = BTreeMap::new();
        for (place, node) in self.nodes.iter().enumerate() {
            users.entry(node.address).or_default().push(place);
        }
        for twins in users.into_values().filter(|places| places.len() > 1) {
            for (place, number) in twins.into_iter().zip(1..) {
                self.nodes[place].has_twin = true;
                if number > 1 {
                    self.nodes[place].id += &format!("#{number}");
                }
            }
        }
    }
}
