//! The mesh as a table of links, which `odmrpd sim` and `netns-testbed` replay.

use super::cells::counted;
use crate::diagnostics::map::{Link, Map};

const HEADINGS: &str = "from\tto\tdelivery\tsignal_dbm\tsignal_sd\tnote\n";

/// One direction of a link.
struct Row<'a> {
    link: &'a Link,
    from: &'a str,
    to: &'a str,
    loss: Option<f64>,
    signal_dbm: Option<i8>,
}

fn rows(map: &Map) -> impl Iterator<Item = Row<'_>> {
    let known = map.links.iter().filter(|link| !link.is_refused());
    known.flat_map(|link| {
        let (source, target, about) = (&link.source, &link.target, &link.properties);
        let directions = [
            (
                source,
                target,
                about.loss_at_target,
                about.signal_at_target_dbm,
            ),
            (
                target,
                source,
                about.loss_at_source,
                about.signal_at_source_dbm,
            ),
        ];
        directions.map(|(from, to, loss, signal_dbm)| Row {
            link,
            from,
            to,
            loss,
            signal_dbm,
        })
    })
}

/// A survey takes one reading of each signal, so the column of their spread stays empty.
pub fn render(map: &Map) -> String {
    let line = |Row {
                    link,
                    from,
                    to,
                    loss,
                    signal_dbm,
                }| {
        let note = match loss {
            None => "assumed",
            Some(_) if link.properties.unsure => "unsure",
            Some(_) => "",
        };
        let delivery = 1.0 - loss.or(link.properties.loss).unwrap_or(0.0);
        let signal = signal_dbm.filter(|dbm| (-127..=0).contains(dbm));
        let signal = signal.map_or(String::new(), |dbm| dbm.to_string());
        format!("{from}\t{to}\t{delivery:.2}\t{signal}\t\t{note}\n")
    };
    HEADINGS.to_owned() + &String::from_iter(rows(map).map(line))
}

/// What the reader should know before trusting the table.
pub fn caveat(map: &Map) -> Option<String> {
    let assumed = rows(map).filter(|row| row.loss.is_none()).count();
    let directions = counted(assumed, "direction");
    (assumed > 0)
        .then(|| format!("No node has counted the loss in {directions}, so it is assumed."))
}
