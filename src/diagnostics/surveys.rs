//! The surveys that this node takes part in, and the limits on them.
//!
//! A survey is one flood of a question. Every node answers with an `Account`, which goes back from
//! neighbour to neighbour along the flood's own tree.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand::RngExt;

use super::account::Account;
use super::inbox::Inbox;
use super::outbox::{Outbox, Port};
use super::relay::{Peer, Relay};
use crate::protocol::{Bucket, Link, Time};
use crate::wire::diagnostic::{Piece, PieceId, Question, Receipt, Token, Topic};

/// A node answers most questions after this long, in which its neighbours pass that on too.
const LISTENING: Duration = Duration::from_millis(350);
/// It counts the packets of a trace's flows for this long.
const WATCHING: Duration = Duration::from_millis(1500);
/// It then goes on carrying answers until the survey is this old, when the asker has given up.
const LIFETIME: Duration = Duration::from_secs(5);
/// A node joins one survey in this time, whoever asks, and may save up for a few.
const JOIN_COST: Duration = Duration::from_secs(1);
const JOIN_BURST: Duration = Duration::from_secs(6);
/// It asks more seldom than that, so that the others are ready for its questions.
const ASK_COST: Duration = Duration::from_millis(1500);
const ASK_BURST: Duration = Duration::from_secs(4);
/// Surveys that are over and still remembered, so that a late copy does not start one again.
const MAX_PAST: usize = 64;

/// What the daemon has to do for a survey.
pub enum Task {
    /// Note the counters that the answer will be measured from.
    Begin(u32, Topic),
    /// Give this node's account to `Diagnostics::answer`.
    Answer(u32, Topic),
    /// This node's own survey has ended with these answers.
    Finish(u32, Topic, BTreeMap<Token, Account>),
}

struct Survey {
    relay: Relay,
    answer_at: Option<Time>,
    ends_at: Time,
    /// On the node that asks, until the survey is finished.
    inbox: Option<Inbox>,
}

#[derive(Default)]
pub struct Surveys {
    /// This node carries others' answers, and gives none of its own.
    pub declines: bool,
    /// Copies of questions that came too soon after other surveys.
    pub refused: u64,
    running: BTreeMap<u32, Survey>,
    past: VecDeque<u32>,
    joins: Bucket,
    asks: Bucket,
    tasks: VecDeque<Task>,
}

impl Surveys {
    pub fn poll_task(&mut self) -> Option<Task> {
        self.tasks.pop_front()
    }

    pub fn peers(&self, survey: u32) -> impl Iterator<Item = (Token, &Peer)> {
        let peers = self
            .running
            .get(&survey)
            .into_iter()
            .flat_map(|one| &one.relay.peers);
        peers.map(|(&token, peer)| (token, peer))
    }

    pub(super) fn ask(&mut self, now: Time, outbox: &mut Outbox, topic: Topic) -> Option<u32> {
        // The neighbours count others' surveys against the same limit as this node does.
        let (mut asks, mut joins) = (self.asks, self.joins);
        if !asks.spend(now, ASK_COST, ASK_BURST)
            || !joins.spend(now, JOIN_COST, JOIN_BURST - JOIN_COST)
        {
            return None;
        }
        (self.asks, self.joins) = (asks, joins);
        let (survey, sender) = (outbox.rng.random(), outbox.token);
        let question = Question {
            survey,
            topic,
            sender,
            parent: None,
            depth: 0,
            declines: false,
        };
        self.begin(now, now, question).inbox = Some(Inbox::new(now, sender));
        Some(survey)
    }

    fn begin(&mut self, now: Time, first_question: Time, question: Question) -> &mut Survey {
        let (number, topic) = (question.survey, question.topic);
        let wait = match topic {
            Topic::Trace { ago: None, .. } => WATCHING,
            _ => LISTENING,
        };
        let answer_at = (!question.declines).then_some(now + wait);
        self.tasks
            .extend(answer_at.map(|_| Task::Begin(number, topic)));
        self.running.entry(number).or_insert(Survey {
            relay: Relay::new(first_question, question),
            answer_at,
            ends_at: now + LIFETIME,
            inbox: None,
        })
    }

    pub(super) fn on_question(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        from: Link,
        theirs: &Question,
    ) {
        if theirs.sender == outbox.token || self.past.contains(&theirs.survey) {
            return;
        }
        if let Some(survey) = self.running.get_mut(&theirs.survey) {
            return survey.relay.on_question(from, theirs);
        }
        let Some(depth) = theirs.depth.checked_add(1) else {
            return;
        };
        if !self.joins.spend(now, JOIN_COST, JOIN_BURST) {
            self.refused += 1;
            return;
        }
        let ours = Question {
            sender: outbox.token,
            parent: Some(theirs.sender),
            depth,
            declines: self.declines,
            ..*theirs
        };
        let survey = self.begin(now, now + outbox.jitter(), ours);
        survey.relay.on_question(from, theirs);
    }

    pub(super) fn on_piece(&mut self, now: Time, outbox: &mut Outbox, port: Port, piece: Piece) {
        if let Some(survey) = self.running.get_mut(&piece.survey)
            && piece.to == outbox.token
            && survey.relay.take_in(port, &piece)
        {
            match &mut survey.inbox {
                Some(inbox) => inbox.add(now, piece),
                None => survey.relay.pass_back(now + outbox.jitter() / 2, piece),
            }
        }
    }

    pub(super) fn on_receipt(&mut self, receipt: &Receipt) {
        if let Some(survey) = self.running.get_mut(&receipt.survey) {
            survey.relay.on_receipt(receipt);
        }
    }

    pub(super) fn answer(&mut self, now: Time, outbox: &mut Outbox, number: u32, account: Account) {
        let Some(survey) = self.running.get_mut(&number) else {
            return;
        };
        if let Some(inbox) = &mut survey.inbox {
            return inbox.insert(now, outbox.token, account);
        }
        let (bytes, author) = (account.encode_to_fit(), outbox.token);
        let parts = bytes.chunks(Piece::MAX_OCTETS);
        let (count, due) = (parts.len() as u8, now + outbox.jitter());
        for (part, index) in parts.zip(0..) {
            let (id, contents) = (
                PieceId {
                    author,
                    index,
                    hops: 0,
                },
                part.to_vec(),
            );
            let piece = Piece {
                survey: number,
                to: author,
                id,
                count,
                contents,
            };
            survey.relay.pass_back(due, piece);
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        let deadlines = self.running.values().flat_map(|survey| {
            let finish = survey.inbox.as_ref().map(Inbox::ends_at);
            [
                survey.relay.next_deadline(),
                survey.answer_at,
                finish,
                Some(survey.ends_at),
            ]
        });
        deadlines.flatten().min()
    }

    pub(super) fn handle_timer(&mut self, now: Time, outbox: &mut Outbox) {
        for (&number, survey) in &mut self.running {
            let topic = survey.relay.question.topic;
            if survey.answer_at.take_if(|at| *at <= now).is_some() {
                // However late this is, the survey must outlast its answer.
                survey.ends_at = survey.ends_at.max(now + LISTENING);
                self.tasks.push_back(Task::Answer(number, topic));
            } else if let Some(inbox) = survey.inbox.take_if(|inbox| inbox.ends_at() <= now) {
                (self.tasks).push_back(Task::Finish(number, topic, inbox.into_accounts()));
            }
            survey.relay.handle_timer(now, outbox);
        }
        for (number, _) in self
            .running
            .extract_if(.., |_, survey| survey.ends_at <= now)
        {
            self.past.truncate(MAX_PAST - 1);
            self.past.push_front(number);
        }
    }
}
