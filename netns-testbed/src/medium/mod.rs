//! The shared medium: it decides who hears whom, and counts what each node sends.

mod bridge;
mod frames;
mod hwsim;
mod hwsim_netlink;
mod losses;
mod shaping;

pub(crate) use bridge::Bridge;
pub use frames::{Count, Frames};
pub(crate) use hwsim::Hwsim;

use crate::{Link, Result};

pub(crate) trait Medium {
    /// Puts the topology's links in place, before the nodes' interfaces come up.
    fn build(&self) -> Result;
    /// Finishes what needs the interfaces to be up.
    fn switch_on(&self) -> Result;
    /// Opens or closes the directions that `links` carry.
    fn set_heard(&self, links: &[Link], heard: bool) -> Result;
    /// Gives `links` their impairments, in place of any earlier ones.
    fn impair(&self, links: &[Link]) -> Result;
    /// What each mesh node has sent so far.
    fn frames(&self) -> Result<Vec<Frames>>;
}
