//! The router that the daemon and the simulator both drive. IPv4 and IPv6 are routed apart.

#[cfg(any(test, fuzzing))]
pub mod random_steps;
mod stack;

use std::time::Duration;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::protocol::{
    Action, BitRate, Event, Family, InterfaceId, Keyring, Need, Settings, Snapshot, Statistics,
    Time,
};
use crate::wire::diagnostic::Diagnostic;
use stack::Stack;

pub struct Router {
    /// Indexed by [`Family`].
    stacks: [Stack; 2],
}

impl Router {
    /// `seed` is the router's only randomness. A daemon takes a new one from the system at each start.
    pub fn new(settings: Settings, seed: [u8; 32]) -> Self {
        let mut rng = ChaCha8Rng::from_seed(seed);
        Self {
            stacks: [Family::V4, Family::V6]
                .map(|family| Stack::new(family, settings.clone(), ChaCha8Rng::from_rng(&mut rng))),
        }
    }

    pub fn handle(&mut self, now: Time, event: Event<'_>) {
        let family = match &event {
            Event::InterfaceUp { address, .. } | Event::Membership { group: address, .. } => {
                Family::of(*address)
            }
            Event::InterfaceDown { family, .. } | Event::Broadcasts(_, family, _) => *family,
            Event::Datagram { from: link, .. }
            | Event::LinkReading(link, _)
            | Event::Frames(link, _) => Family::of(link.address),
            Event::FlowStarted(flow)
            | Event::Counters(flow, _)
            | Event::Surprise(flow, _)
            | Event::Resent { flow, .. } => Family::of(flow.group),
            Event::Timer | Event::Readings(_) => {
                return self
                    .stacks
                    .iter_mut()
                    .for_each(|stack| stack.handle(now, event.clone()));
            }
        };
        let index = family as usize;
        self.stacks[index].node.routes_elsewhere = self.stacks[1 - index].routes();
        self.stacks[index].node.light_elsewhere = self.stacks[1 - index].sharing.light_at();
        self.stacks[index].handle(now, event);
    }

    /// The rate of broadcasts that it goes by.
    pub fn channel_capacity(&self) -> BitRate {
        self.stacks[0].node.channel_capacity()
    }

    /// Packs and seals messages that are not about routing.
    pub fn send_diagnostics(
        &mut self,
        interface: InterfaceId,
        family: Family,
        messages: &[Diagnostic],
    ) {
        self.stacks[family as usize].send_diagnostics(interface, messages);
    }

    /// Call until `None` after every `handle`, `reconfigure` and `send_diagnostics`.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.stacks
            .iter_mut()
            .find_map(|stack| stack.node.actions.pop_front())
    }

    /// When to send `Event::Timer`.
    pub fn next_deadline(&self) -> Option<Time> {
        self.stacks.iter().filter_map(Stack::next_deadline).min()
    }

    /// Applies new settings. Running flows go on, unless the engine changes.
    pub fn reconfigure(&mut self, now: Time, settings: Settings) {
        self.stacks
            .iter_mut()
            .for_each(|stack| stack.reconfigure(now, settings.clone()));
    }

    pub fn set_keys(&mut self, keyring: &Keyring) {
        self.stacks
            .iter_mut()
            .for_each(|stack| stack.auth.keyring = keyring.clone());
    }

    pub fn keys(&self) -> &Keyring {
        &self.stacks[0].auth.keyring
    }

    pub fn settings(&self) -> &Settings {
        &self.stacks[0].node.settings
    }

    /// How often the driver reads the data path's counters.
    pub fn sample_interval(&self) -> Duration {
        self.stacks[0].node.sample_interval
    }

    /// Whether any mechanism in use decides by `Event::Readings` or `Event::LinkReading`.
    pub fn uses_readings(&self) -> bool {
        self.settings().needs(Need::Readings)
    }

    pub fn has_neighbors(&self) -> bool {
        (self.stacks.iter()).any(|stack| stack.node.neighbors.iter().len() > 0)
    }

    pub fn snapshot(&self, now: Time) -> Snapshot {
        let mut snapshot = Snapshot::default();
        self.stacks
            .iter()
            .for_each(|stack| stack.describe(now, &mut snapshot));
        snapshot
    }

    pub fn statistics(&self) -> Statistics {
        self.stacks[0].node.stats + self.stacks[1].node.stats
    }
}
