//! Whether unicast frames are going to a station. Otherwise its rate is a default, or an old one.

use std::time::Duration;

use crate::protocol::Time;

/// Rate control has found a link's rate once it has had this many frames within `WINDOW`. The rate
/// then holds for as long again.
const FRAMES_TO_SETTLE: u32 = 20;
const WINDOW: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Usage {
    /// When the present count began, and the station's total then.
    count_from: Option<(Time, u32)>,
    settled_at: Option<Time>,
}

impl Usage {
    /// So many frames have been `sent` in all. Gives whether the station's rate can be trusted.
    pub fn note(&mut self, now: Time, sent: u32) -> bool {
        let (since, before) = *self.count_from.get_or_insert((now, sent));
        let has_settled = sent.saturating_sub(before) >= FRAMES_TO_SETTLE;
        if has_settled || now - since >= WINDOW {
            self.count_from = Some((now, sent));
        }
        if has_settled {
            self.settled_at = Some(now);
        }
        self.settled_at.is_some_and(|at| now - at < WINDOW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_has_a_rate_only_while_it_is_in_use() {
        let (mut usage, start) = (Usage::default(), Time(1));
        for (second, sent, is_in_use) in [
            (0, 900, false),
            (1, 905, false),
            (2, 925, true),
            (11, 930, true),
            (13, 935, false),
            (24, 950, false),
            (25, 970, true),
        ] {
            let now = start + Duration::from_secs(second);
            assert_eq!(usage.note(now, sent), is_in_use, "at {second} s");
        }
    }
}
