//! What is wrong with the host at present. Each trouble is logged once, and stands in `why`, `doctor` and
//! `show status` until it is mended.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::report::Finding;
use crate::protocol::{Bucket, Family, Time};

const MAX_TROUBLES: usize = 128;
/// The log tells of one in this time, after a burst.
const LINE_COST: Duration = Duration::from_secs(30);
const LINE_BURST: Duration = Duration::from_secs(600);

/// The groups that a trouble bears on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    All,
    Family(Family),
    Group(IpAddr),
}

/// What tells one trouble from another.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subject {
    pub code: &'static str,
    pub scope: Scope,
    /// Such as an interface's name.
    pub place: String,
}

pub struct Trouble {
    pub subject: Subject,
    pub text: String,
    pub cure: String,
    /// It is taken to be over after this long with no further sign of it.
    pub lasts: Duration,
}

#[derive(Default)]
pub struct Troubles {
    /// Each with its end.
    standing: BTreeMap<Subject, (Trouble, Time)>,
    lines: Bucket,
}

impl Subject {
    pub fn new(code: &'static str, scope: Scope, place: &str) -> Self {
        let place = place.into();
        Self { code, scope, place }
    }
}

impl Trouble {
    pub fn finding(&self) -> Finding {
        Finding {
            code: self.subject.code.into(),
            text: self.text.clone(),
            cure: Some(self.cure.clone()),
            source: None,
        }
    }
}

impl Troubles {
    pub fn note(&mut self, now: Time, trouble: Trouble) {
        if !self.standing.contains_key(&trouble.subject) {
            if self.standing.len() >= MAX_TROUBLES {
                return;
            }
            if self.lines.spend(now, LINE_COST, LINE_BURST) {
                tracing::warn!(
                    code = trouble.subject.code,
                    "{} Cure: {}.",
                    trouble.text,
                    trouble.cure
                );
            }
        }
        let end = now + trouble.lasts;
        self.standing
            .insert(trouble.subject.clone(), (trouble, end));
    }

    pub fn clear(&mut self, subject: &Subject) {
        self.standing.remove(subject);
    }

    /// For a check that finds all the troubles with this `code` at once.
    pub fn replace(&mut self, now: Time, code: &str, found: Vec<Trouble>) {
        (self.standing)
            .retain(|old, _| old.code != code || found.iter().any(|new| new.subject == *old));
        found
            .into_iter()
            .for_each(|trouble| self.note(now, trouble));
    }

    pub fn expire(&mut self, now: Time) {
        self.standing.retain(|_, (_, end)| now < *end);
    }

    pub fn all(&self) -> impl Iterator<Item = &Trouble> {
        self.standing.values().map(|(trouble, _)| trouble)
    }

    pub fn about(&self, group: IpAddr) -> impl Iterator<Item = &Trouble> {
        let scopes = [
            Scope::All,
            Scope::Family(Family::of(group)),
            Scope::Group(group),
        ];
        self.all()
            .filter(move |one| scopes.contains(&one.subject.scope))
    }
}
