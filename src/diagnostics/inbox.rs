//! Puts answers together on the node that asked, and knows when there are no more to wait for.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::account::{Account, Neighbor};
use crate::protocol::Time;
use crate::wire::diagnostic::{Piece, Token};

/// A survey ends after this long, whoever is still to answer.
const PATIENCE: Duration = Duration::from_millis(4500);
/// When all known nodes have answered, it ends after this long with no news. A node may have
/// joined in only after its neighbours had answered.
const QUIET: Duration = Duration::from_millis(500);
const MAX_NODES: usize = 1024;

pub struct Inbox {
    began: Time,
    last_news: Time,
    pieces: BTreeMap<Token, BTreeMap<u8, Vec<u8>>>,
    accounts: BTreeMap<Token, Account>,
    /// The nodes that others have heard, and that are yet to answer.
    awaited: BTreeSet<Token>,
}

impl Inbox {
    pub fn new(now: Time, own: Token) -> Self {
        Self {
            began: now,
            last_news: now,
            pieces: BTreeMap::new(),
            accounts: BTreeMap::new(),
            awaited: BTreeSet::from([own]),
        }
    }

    pub fn add(&mut self, now: Time, piece: Piece) {
        let author = piece.id.author;
        if self.accounts.contains_key(&author) || self.accounts.len() >= MAX_NODES {
            return;
        }
        let parts = self.pieces.entry(author).or_default();
        parts.insert(piece.id.index, piece.contents);
        if parts.len() < piece.count.into() {
            return;
        }
        let parts = self.pieces.remove(&author).unwrap_or_default();
        if let Some(account) = Account::decode_plain(&Vec::from_iter(parts.into_values().flatten()))
        {
            self.insert(now, author, account);
        }
    }

    pub fn insert(&mut self, now: Time, author: Token, account: Account) {
        let answering = account
            .neighbors
            .iter()
            .filter(|one| !one.has(Neighbor::DECLINES));
        let tokens = answering.filter_map(|one| one.token);
        (self.awaited).extend(tokens.filter(|token| !self.accounts.contains_key(token)));
        self.awaited.remove(&author);
        self.accounts.insert(author, account);
        self.last_news = now;
    }

    pub fn ends_at(&self) -> Time {
        match self.awaited.is_empty() {
            true => (self.last_news + QUIET).min(self.began + PATIENCE),
            false => self.began + PATIENCE,
        }
    }

    pub fn into_accounts(self) -> BTreeMap<Token, Account> {
        self.accounts
    }
}
