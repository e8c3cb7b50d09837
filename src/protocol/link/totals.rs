//! Turns the running totals that the two ends of a link keep into batches of frames. The totals wrap, and
//! the two ends never read theirs at the same moment.

use std::time::Duration;

use super::tally::Count;
use crate::protocol::Time;

/// A unicast frame may be missing from a Hello's count for this long after it was sent.
const IN_FLIGHT: Duration = Duration::from_millis(250);

/// At the receiver, which is told how many were sent.
#[derive(Debug, Default)]
pub struct BroadcastTotals {
    /// The frames sent, as far as they wrap, and those that had arrived.
    last: Option<(u16, u16)>,
    /// Frames that arrived before the sender's total showed them.
    early: u16,
}

impl BroadcastTotals {
    /// The frames since the last call. A total that has gone back has begun again.
    pub fn advance(&mut self, sent: u16, arrived: u16) -> Count {
        let Some(last) = self.last.replace((sent, arrived)) else {
            return Count::default();
        };
        let [sent, arrived] = [sent.wrapping_sub(last.0), arrived.wrapping_sub(last.1)];
        if sent.cast_signed() < 0 || arrived.cast_signed() < 0 {
            self.early = 0;
            return Count::default();
        }
        let accounted = arrived + self.early;
        // More than that many would be duplicates, which must not hide later losses.
        self.early = accounted.saturating_sub(sent).min(arrived.max(self.early));
        Count {
            arrived: accounted.min(sent).into(),
            sent: sent.into(),
        }
    }
}

/// At the sender, which is told how many arrived.
#[derive(Debug, Default)]
pub struct UnicastTotals {
    sent: u16,
    /// `sent` at two earlier times, the later first. The frames of the second are no longer in flight.
    marks: [(Time, u16); 2],
    /// The frames that have arrived, and those that were lost.
    last: Option<(u16, u16)>,
}

impl UnicastTotals {
    pub fn note_sent(&mut self, now: Time, sent: u16) {
        self.sent = sent;
        if now - self.marks[0].0 >= IN_FLIGHT {
            self.marks = [(now, sent), self.marks[0]];
        }
    }

    /// The frames whose fate has become known since the last call.
    pub fn advance(&mut self, arrived: u16) -> Count {
        let missing = |sent: u16| sent.wrapping_sub(arrived);
        let Some((old, lost)) =
            (self.last).filter(|(old, _)| arrived.wrapping_sub(*old).cast_signed() >= 0)
        else {
            self.last = Some((arrived, missing(self.sent)));
            return Count::default();
        };
        let [least, most] =
            [self.marks[1].1, self.sent].map(|sent| missing(sent).wrapping_sub(lost).cast_signed());
        // It is negative if frames that were taken for lost have come after all.
        let newly_lost = least.max(0).min(most);
        self.last = Some((arrived, lost.wrapping_add_signed(newly_lost)));
        let arrived = f64::from(arrived.wrapping_sub(old));
        Count {
            arrived,
            sent: arrived + f64::from(newly_lost.max(0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unicast_frame_is_lost_only_once_it_can_no_longer_be_in_flight() {
        let mut totals = UnicastTotals::default();
        let steps = [
            (1000, 0, 0),
            (2000, 20, 17),
            (2100, 20, 17),
            (3000, 20, 20),
            (4000, 30, 20),
            (5000, 30, 20),
        ];
        let batches = steps.map(|(ms, sent, arrived)| {
            totals.note_sent(Time(ms * 1_000_000), sent);
            let batch = totals.advance(arrived);
            (batch.arrived as u8, batch.sent as u8)
        });
        assert_eq!(batches, [(0, 0), (17, 17), (0, 0), (3, 3), (0, 0), (0, 10)]);
    }

    #[test]
    fn totals_wrap_and_may_be_read_out_of_step() {
        let mut totals = BroadcastTotals::default();
        let steps = [(65_530, 10), (4, 23), (14, 30), (24, 37), (3, 37)];
        let batches = steps.map(|(sent, arrived)| totals.advance(sent, arrived));
        assert_eq!(
            batches.map(|batch| (batch.arrived, batch.sent)),
            [
                (0.0, 0.0),
                (10.0, 10.0),
                (10.0, 10.0),
                (7.0, 10.0),
                (0.0, 0.0)
            ]
        );
    }
}
