//! The parts of one flow that a node lacks, and which of them it is asking for.

use crate::protocol::{Link, Span, Time};

/// For one flow. Beyond this, the oldest are given up.
const MAX_GAPS: usize = 64;

#[derive(Debug, Clone, Copy)]
pub struct Gap {
    pub span: Span,
    pub noticed_at: Time,
    /// No later packet has come, so the data path will tell of these only in its counters.
    pub is_at_end: bool,
    /// They may never have been sent, or only before they were wanted here.
    pub is_guess: bool,
    /// The neighbour that showed that they exist.
    pub witness: Option<Link>,
    /// `None` while nobody needs them here.
    pub want: Option<Want>,
}

#[derive(Debug, Clone, Copy)]
pub struct Want {
    /// Packets that are older than this are not wanted.
    pub since: Time,
    pub until: Time,
    pub ask_at: Time,
    pub asks: u8,
    /// One of those Nacks has left, and was not held back.
    pub was_sent: bool,
    /// The neighbour that was asked first, against which the loss is counted.
    pub hop: Option<Link>,
    /// A neighbour that has asked this node for them, and so cannot be asked itself, with its `since`.
    pub client: Option<(Link, Time)>,
}

impl Want {
    pub fn new(since: Time, until: Time, ask_at: Time) -> Self {
        Self {
            since,
            until,
            ask_at,
            asks: 0,
            was_sent: false,
            hop: None,
            client: None,
        }
    }
}

/// They do not overlap, and are in the order in which they were noticed.
#[derive(Debug, Default)]
pub struct Gaps(Vec<Gap>);

impl Gaps {
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Gap> {
        self.0.iter_mut()
    }

    fn overlap(&self, span: Span) -> bool {
        self.0.iter().any(|gap| gap.span.overlaps(span))
    }

    /// Adds what is not known to be missing yet.
    pub fn add(&mut self, new: Option<Gap>) {
        let Some(new) = new else {
            return;
        };
        let mut parts = vec![new.span];
        for gap in &self.0 {
            let outside = |part: Span| {
                let [before, _, after] = part.split(gap.span);
                [before, after]
            };
            parts = parts.into_iter().flat_map(outside).flatten().collect();
        }
        (self.0).extend(parts.into_iter().map(|span| Gap { span, ..new }));
    }

    /// Gives the parts of gaps that lie within `span`, each as a gap of its own.
    pub fn within(&mut self, span: Span) -> impl Iterator<Item = &mut Gap> {
        if self.overlap(span) {
            let parts =
                |gap: Gap| (gap.span.split(span)).map(|part| Some(Gap { span: part?, ..gap }));
            self.0 = self.0.drain(..).flat_map(parts).flatten().collect();
        }
        self.iter_mut().filter(move |gap| gap.span.overlaps(span))
    }

    /// Takes out the parts that lie within `span`.
    pub fn fill(&mut self, span: Span) -> Vec<Gap> {
        self.within(span).for_each(drop);
        self.remove(|gap| gap.span.overlaps(span))
    }

    pub fn remove(&mut self, is_gone: impl Fn(&Gap) -> bool) -> Vec<Gap> {
        self.0.extract_if(.., |gap| is_gone(gap)).collect()
    }

    /// Takes out those that there is no room for.
    pub fn trim(&mut self) -> Vec<Gap> {
        self.0
            .drain(..self.0.len().saturating_sub(MAX_GAPS))
            .collect()
    }

    /// When the next is to be asked for, or given up.
    pub fn next_deadline(&self) -> Option<Time> {
        let wants = self.0.iter().filter_map(|gap| gap.want);
        wants.map(|want| want.ask_at.min(want.until)).min()
    }
}
