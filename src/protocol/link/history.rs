//! Which of a neighbour's last sixteen Hellos arrived.

use crate::wire::Sequence;

#[derive(Debug, Clone, Copy)]
pub struct History {
    last: Sequence,
    /// The newest in the lowest bit.
    arrived: u16,
    length: u32,
}

impl History {
    pub fn new(first: Sequence) -> Self {
        Self {
            last: first,
            arrived: 1,
            length: 1,
        }
    }

    pub fn after(self, sequence: Sequence) -> Self {
        match u32::try_from(sequence.since(self.last)) {
            Ok(0) => self,
            Ok(steps @ 1..u16::BITS) => Self {
                last: sequence,
                arrived: self.arrived << steps | 1,
                length: (self.length + steps).min(u16::BITS),
            },
            // The neighbour has restarted.
            _ => Self::new(sequence),
        }
    }

    /// How many arrived, and how many were sent.
    pub fn counts(self) -> (f64, f64) {
        (self.arrived.count_ones().into(), self.length.into())
    }

    pub fn loss(self) -> f64 {
        1.0 - f64::from(self.arrived.count_ones()) / f64::from(self.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_count_as_loss_across_the_wrap_and_a_restart_does_not() {
        let history = History::new(Sequence(65534))
            .after(Sequence(65535))
            .after(Sequence(1));
        assert_eq!(history.loss(), 0.25);
        assert_eq!(history.after(Sequence(30000)).loss(), 0.0);
    }
}
