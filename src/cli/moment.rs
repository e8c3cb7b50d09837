//! Times as an operator writes and reads them, in the machine's time zone.

use crate::history::period::Second;
use crate::host::calendar::{self, LocalTime};

const FORMS: &str = "write a time of day such as 14:05 or 14:05:30, one with its date such as \
                     2030-06-21T14:05, or how long ago it was, such as 10m";

/// Seconds since 1970.
pub fn parse(text: &str) -> Result<Second, String> {
    parse_at(text, calendar::date())
}

/// A time with no seconds stands for the middle of its minute, and one with no date for its last occurrence.
fn parse_at(text: &str, now: Second) -> Result<Second, String> {
    if !text.contains(':') {
        let ago = humantime::parse_duration(text.trim_end_matches(" ago")).or(Err(FORMS))?;
        return Ok(now.saturating_sub_unsigned(ago.as_secs()));
    }
    let numbers = |text: &str, separator| -> Option<Vec<i32>> {
        let parts = text.split(separator);
        parts
            .map(|part| part.parse::<u16>().ok().map(i32::from))
            .collect()
    };
    let (day, time) =
        (text.split_once(['T', ' '])).map_or((None, text), |(day, time)| (Some(day), time));
    let (time, middle) = match numbers(time, ':').as_deref() {
        Some(&[hour @ ..24, minute @ ..60]) => ([hour, minute, 0], 30),
        Some(&[hour @ ..24, minute @ ..60, second @ ..60]) => ([hour, minute, second], 0),
        _ => return Err(FORMS.into()),
    };
    let on = |day| LocalTime { day, time }.date();
    let [year, month, today] = LocalTime::of(now).day;
    let date = match day.map(|day| numbers(day, '-')?.try_into().ok()) {
        None if on([year, month, today]) <= now => on([year, month, today]),
        None => on([year, month, today - 1]),
        Some(Some(day)) if LocalTime::of(on(day)).day == day => on(day),
        Some(_) => return Err(FORMS.into()),
    };
    match date <= now {
        true => Ok(date + middle),
        false => Err(format!(
            "that is in the future; this node's clock says {}",
            full(now)
        )),
    }
}

pub fn time_of_day(date: Second) -> String {
    let [hour, minute, second] = LocalTime::of(date).time;
    format!("{hour:02}:{minute:02}:{second:02}")
}

pub fn full(date: Second) -> String {
    let [year, month, day] = LocalTime::of(date).day;
    format!("{year}-{month:02}-{day:02} {}", time_of_day(date))
}

/// The date is left out where it is that of `context`.
fn short(date: Second, context: Option<Second>) -> String {
    match context.is_some_and(|context| LocalTime::of(date).day == LocalTime::of(context).day) {
        true => time_of_day(date),
        false => full(date),
    }
}

/// As in "14:05:00 to 14:05:20". The date is left out where it is that of `now`.
pub fn span(from: Second, to: Second, now: Option<Second>) -> String {
    match to > from {
        true => format!("{} to {}", short(from, now), short(to, Some(from))),
        false => short(from, now),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_of_day_is_its_last_occurrence() {
        let now = LocalTime {
            day: [2030, 7, 1],
            time: [14, 5, 10],
        }
        .date();
        for (text, expected) in [
            ("14:05", "2030-07-01 14:05:30"),
            ("9:00:07", "2030-07-01 09:00:07"),
            ("14:06", "2030-06-30 14:06:30"),
            ("2030-06-30T10:00", "2030-06-30 10:00:30"),
            ("2030-06-30 10:00:01", "2030-06-30 10:00:01"),
            ("1h 5m ago", "2030-07-01 13:00:10"),
        ] {
            assert_eq!(parse_at(text, now).map(full).as_deref(), Ok(expected));
        }
        for text in [
            "",
            "24:00",
            "14:",
            "noon",
            "2030-02-30T10:00",
            "1-2T3:4",
            "-1:00",
        ] {
            assert_eq!(parse_at(text, now), Err(FORMS.into()), "{text}");
        }
        assert!(
            parse_at("2030-07-02T10:00", now)
                .unwrap_err()
                .contains("future")
        );
    }
}
