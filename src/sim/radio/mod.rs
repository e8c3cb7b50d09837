//! One 802.11 radio: its timing, how its signal carries, what it decodes and when it may send.

mod dcf;
mod energy;
mod flaws;
mod measured;
mod phy;
mod propagation;
mod rate_control;
mod receiver;

pub use dcf::Dcf;
pub use energy::Meter;
pub use phy::{ACK_BYTES, FRAME_OVERHEAD, Phy, Rate};
pub use propagation::{Channel, Signal};
pub use rate_control::{Chain, MAX_ATTEMPTS, RateControl};
pub use receiver::{Receiver, Reception};

fn from_db(decibels: f64) -> f64 {
    (decibels * (std::f64::consts::LN_10 / 10.0)).exp()
}
