//! The payload: a number, the time of sending, the size, and a filler that shows damage.

use std::time::{Duration, SystemTime};

pub(super) const HEADER: usize = 16;

/// The clock of the kernel's receive timestamps, which all namespaces share.
pub(crate) fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(super) fn encode(number: u32, sent: Duration, size: usize) -> Vec<u8> {
    let mut payload = Vec::with_capacity(size);
    payload.extend(number.to_be_bytes());
    payload.extend((sent.as_nanos() as u64).to_be_bytes());
    payload.extend((size as u32).to_be_bytes());
    payload.extend((HEADER..size).map(|at| (at as u32).wrapping_add(number) as u8));
    payload
}

/// The number and the time of sending, if the payload is whole.
pub(super) fn decode(payload: &[u8]) -> Option<(u32, Duration)> {
    let (number, rest) = payload.split_first_chunk()?;
    let number = u32::from_be_bytes(*number);
    let sent = Duration::from_nanos(u64::from_be_bytes(*rest.first_chunk()?));
    (payload == encode(number, sent, payload.len())).then_some((number, sent))
}
