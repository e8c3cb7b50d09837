//! What was measured on the tables. The fields are the command's JSON.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use super::Traffic;
use crate::Frames;

const BITS_A_SECOND: f64 = 6e6;
/// Seconds that a frame takes beyond its IP packet: the gap and backoff, the preamble and the MAC header.
const FRAME_OVERHEAD: f64 = 168e-6;

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// Whether the daemons had the tables' signals.
    pub signals: bool,
    pub cases: Vec<Case>,
}

/// One variant with one kind of traffic on one table. Its figures are the means of its runs.
#[derive(Clone, Debug, Serialize)]
pub struct Case {
    pub traffic: Traffic,
    pub table: String,
    pub variant: String,
    pub delivery: f64,
    pub airtime_s: f64,
    /// As a share of flooding's.
    pub airtime_share: f64,
    pub runs: Vec<Run>,
}

/// Frames are counted from the first packet to the last one's deadline.
#[derive(Clone, Debug, Serialize)]
pub struct Run {
    pub listeners: Vec<usize>,
    pub expected: usize,
    pub delivered: usize,
    pub late: usize,
    pub delivery: f64,
    pub data_frames: u64,
    pub control_frames: u64,
    pub retries: u64,
    pub airtime_s: f64,
}

impl Run {
    pub(super) fn new(
        listeners: Vec<usize>,
        expected: usize,
        delivered: usize,
        late: usize,
        sent: Frames,
    ) -> Run {
        let airtimes = [sent.data, sent.control, sent.retries].map(|count| {
            8.0 * count.bytes as f64 / BITS_A_SECOND + count.frames as f64 * FRAME_OVERHEAD
        });
        Run {
            listeners,
            expected,
            delivered,
            late,
            delivery: delivered as f64 / expected as f64,
            data_frames: sent.data.frames,
            control_frames: sent.control.frames,
            retries: sent.retries.frames,
            airtime_s: airtimes.iter().sum(),
        }
    }
}

impl Case {
    pub(super) fn new(table: &Path, traffic: Traffic, variant: &str, runs: &[Run]) -> Case {
        let mean = |of: fn(&Run) -> f64| runs.iter().map(of).sum::<f64>() / runs.len() as f64;
        Case {
            traffic,
            table: table.display().to_string(),
            variant: variant.to_owned(),
            delivery: mean(|run| run.delivery),
            airtime_s: mean(|run| run.airtime_s),
            airtime_share: 1.0,
            runs: runs.to_vec(),
        }
    }

    /// Sets each case's airtime against that of the first.
    pub(super) fn compare(cases: &mut [Case]) {
        let baseline = cases[0].airtime_s;
        for case in cases {
            case.airtime_share = case.airtime_s / baseline;
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables = self.cases.iter().map(|case| case.table.chars().count());
        let width = tables.fold("table".len(), usize::max);
        writeln!(
            f,
            "traffic  {:width$}  variant   delivery  airtime (s)  of flood's",
            "table"
        )?;
        self.cases.iter().try_for_each(|case| {
            writeln!(
                f,
                "{:7}  {:width$}  {:8}  {:8.3}  {:11.3}  {:10.2}",
                case.traffic,
                case.table,
                case.variant,
                case.delivery,
                case.airtime_s,
                case.airtime_share
            )
        })
    }
}
