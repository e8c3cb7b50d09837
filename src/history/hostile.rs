//! Puts any bytes through the reader of history files, and through all that uses what it reads.

use super::period::{Period, Second};
use super::story::Story;
use super::{Record, Window};
use crate::cli::history_page;

/// `bytes` as what follows a file's digest.
pub fn body(bytes: &[u8]) {
    let Ok(mut record) = minicbor::decode::<Record>(bytes) else {
        return;
    };
    record.set_clock(1, 2, 3);
    [3, 1000, 100_000]
        .map(Period::at)
        .iter()
        .for_each(|period| record.add(period));
    let (from, to) = (Second::MIN, Second::MAX);
    let page = history_page::render(&Story::new(&record, Window { from, to }, None));
    assert!(!page.contains("<script") && !page.contains("=\"NaN"));
    assert!(Record::read(&record.write()).is_ok());
}
