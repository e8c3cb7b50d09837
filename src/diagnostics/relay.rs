//! One survey on one node: passes its question on, and the pieces of answers back to who asked.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::outbox::{Outbox, Port, port_of};
use crate::protocol::{Link, Time};
use crate::wire::diagnostic::{Diagnostic, Piece, PieceId, Question, Receipt, Token};

/// Nobody acknowledges a question, so it is sent this often.
const QUESTIONS: u8 = 4;
/// Between those, and between the tries of a piece.
const RETRY: Duration = Duration::from_millis(70);
/// After so many tries of one piece, another neighbour becomes the parent.
const TRIES: u8 = 5;
/// The octets of answers that may await a receipt at one time.
const WINDOW: usize = 4 * Piece::MAX_OCTETS;
/// A piece counts for this many octets besides its contents.
const PIECE_OVERHEAD: usize = 64;
/// All that one survey may bring to one node: 500 nodes' answers of a kilobyte.
const MAX_OCTETS: usize = 512 << 10;
const MAX_PEERS: usize = 256;
/// Two radios in both address families.
const MAX_LINKS: usize = 4;

/// A neighbour that was heard to pass the question on.
pub struct Peer {
    pub links: Vec<Link>,
    pub declines: bool,
    depth: u8,
    is_child: bool,
    /// How often it has been given up as the parent.
    failures: u32,
}

struct Queued {
    piece: Piece,
    due: Time,
    tries: u8,
}

pub struct Relay {
    /// As this node sends it.
    pub question: Question,
    pub peers: BTreeMap<Token, Peer>,
    questions_sent: u8,
    next_question: Time,
    queue: VecDeque<Queued>,
    seen: BTreeSet<PieceId>,
    octets: usize,
    receipts: BTreeMap<Port, BTreeSet<PieceId>>,
}

impl Relay {
    pub fn new(first_question: Time, question: Question) -> Self {
        Self {
            question,
            peers: BTreeMap::new(),
            questions_sent: 0,
            next_question: first_question,
            queue: VecDeque::new(),
            seen: BTreeSet::new(),
            octets: 0,
            receipts: BTreeMap::new(),
        }
    }

    pub fn on_question(&mut self, from: Link, theirs: &Question) {
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&theirs.sender) {
            return;
        }
        let peer = self.peers.entry(theirs.sender).or_insert_with(|| Peer {
            links: Vec::new(),
            declines: theirs.declines,
            depth: theirs.depth,
            is_child: false,
            failures: 0,
        });
        peer.is_child = theirs.parent == Some(self.question.sender);
        if peer.links.len() < MAX_LINKS && !peer.links.contains(&from) {
            peer.links.push(from);
        }
        if self.questions_sent == 0 && theirs.depth.saturating_add(1) < self.question.depth {
            (self.question.depth, self.question.parent) = (theirs.depth + 1, Some(theirs.sender));
        }
    }

    /// Acknowledges a piece, unless there is no room for it. Gives whether it is new.
    pub fn take_in(&mut self, port: Port, piece: &Piece) -> bool {
        let is_new = !self.seen.contains(&piece.id);
        if is_new && self.octets + weight(piece) > MAX_OCTETS {
            return false;
        }
        self.receipts.entry(port).or_default().insert(piece.id);
        if is_new {
            let (first, last) = (
                PieceId {
                    hops: 0,
                    ..piece.id
                },
                piece.id,
            );
            // Only a parent that is no nearer to the asking node can have sent it round a loop.
            if self.seen.range(first..last).next().is_some()
                && self
                    .parent()
                    .is_some_and(|parent| parent.depth >= self.question.depth)
            {
                self.change_parent();
            }
            self.octets += weight(piece);
            self.seen.insert(piece.id);
        }
        is_new
    }

    /// Has a piece sent to the parent at `due`, or with others that leave before.
    pub fn pass_back(&mut self, due: Time, mut piece: Piece) {
        self.seen.insert(piece.id);
        let unsent = self.queue.back().filter(|last| last.tries == 0);
        let due = unsent.map_or(due, |last| last.due.min(due));
        if let Some(hops) = piece.id.hops.checked_add(1) {
            piece.id.hops = hops;
            self.queue.push_back(Queued {
                piece,
                due,
                tries: 0,
            });
        }
    }

    pub fn on_receipt(&mut self, receipt: &Receipt) {
        (self.queue).retain(|one| one.tries == 0 || !receipt.pieces.contains(&one.piece.id));
    }

    fn parent(&self) -> Option<&Peer> {
        self.peers.get(&self.question.parent?)
    }

    fn change_parent(&mut self) {
        let Some(old) = (self.question.parent).and_then(|token| self.peers.get_mut(&token)) else {
            return;
        };
        old.failures += 1;
        // The next try may go over another radio.
        old.links.rotate_left(1);
        let others = self.peers.iter();
        let best = others.min_by_key(|(_, peer)| (peer.is_child, peer.failures, peer.depth));
        self.question.parent = best.map(|(&token, _)| token);
        for one in &mut self.queue {
            one.tries = one.tries.min(1);
        }
    }

    /// How many pieces at the head of the queue may be on their way.
    fn window(&self) -> usize {
        let mut octets = 0;
        let fits = |one: &&Queued| {
            octets += weight(&one.piece);
            octets <= WINDOW
        };
        self.queue.iter().take_while(fits).count()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        let pieces = self.queue.range(..self.window()).map(|one| one.due);
        let question = (self.questions_sent < QUESTIONS).then_some(self.next_question);
        let receipts = (!self.receipts.is_empty()).then(Time::default);
        pieces.chain(question).chain(receipts).min()
    }

    pub fn handle_timer(&mut self, now: Time, outbox: &mut Outbox) {
        if self.questions_sent < QUESTIONS && self.next_question <= now {
            self.questions_sent += 1;
            self.next_question = now + RETRY + outbox.jitter();
            outbox.send(now, None, Diagnostic::Question(self.question.clone()));
        }
        for (port, ids) in std::mem::take(&mut self.receipts) {
            for some in Vec::from_iter(ids).chunks(Receipt::MAX_PIECES) {
                let (survey, pieces) = (self.question.survey, some.to_vec());
                outbox.send(
                    now,
                    Some(port),
                    Diagnostic::Receipt(Receipt { survey, pieces }),
                );
            }
        }
        self.send_pieces(now, outbox);
    }

    fn send_pieces(&mut self, now: Time, outbox: &mut Outbox) {
        let window = ..self.window();
        if (self.queue.range(window)).any(|one| one.due <= now && one.tries >= TRIES) {
            self.change_parent();
        }
        let link = self.parent().and_then(|parent| parent.links.first());
        let Some((to, &link)) = self.question.parent.zip(link) else {
            return self.queue.clear();
        };
        let retry_at = now + RETRY + outbox.jitter();
        for one in self.queue.range_mut(window).filter(|one| one.due <= now) {
            (one.due, one.tries, one.piece.to) = (retry_at, one.tries + 1, to);
            outbox.send(
                now,
                Some(port_of(link)),
                Diagnostic::Piece(one.piece.clone()),
            );
        }
    }
}

fn weight(piece: &Piece) -> usize {
    PIECE_OVERHEAD + piece.contents.len()
}
