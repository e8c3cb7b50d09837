//! The ring in which the packet program's records come, and its replacement before it wears out.
//!
//! On a 32-bit machine a ring's positions wrap after 4 GiB, and many kernels then refuse every record for good.

use std::io;
use std::task::{Context, Poll, ready};

use aya::maps::{ArrayOfMaps, Map, MapData, RingBuf};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_RINGBUF;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Error;
use super::abi::{RING_BYTES, Record};

/// The bytes of records after which a ring is replaced.
pub const LIFETIME: u64 = 1 << 30;

type Buffer = RingBuf<MapData>;
/// Where the program looks for its ring.
pub type Slot = ArrayOfMaps<MapData, Buffer>;

pub struct Ring {
    slot: Slot,
    current: AsyncFd<Buffer>,
    /// The one before, until its last records have been read.
    former: Option<Buffer>,
    pub bytes_read: u64,
}

/// Once this returns, the program has finished with any ring that was in the slot.
fn install(slot: &mut Slot) -> Result<AsyncFd<Buffer>, Error> {
    let shape = aya_obj::Map::new_from_params(BPF_MAP_TYPE_RINGBUF as u32, 0, 0, RING_BYTES, 0);
    let buffer = Buffer::try_from(Map::RingBuf(MapData::create(shape, "ring", None)?))?;
    // SAFETY: the buffer owns its descriptor, and is never replaced within this wrapper.
    let buffer = unsafe { AsyncFd::register_with_interest(buffer, Interest::READABLE) };
    let buffer = buffer.map_err(io::Error::from)?;
    slot.set(0, buffer.get_ref(), 0)?;
    Ok(buffer)
}

impl Ring {
    pub fn open(mut slot: Slot) -> Result<Self, Error> {
        Ok(Self {
            current: install(&mut slot)?,
            slot,
            former: None,
            bytes_read: 0,
        })
    }

    pub fn renew_if_worn(&mut self) -> Result<(), Error> {
        if self.bytes_read >= LIFETIME && self.former.is_none() {
            let worn = std::mem::replace(&mut self.current, install(&mut self.slot)?);
            (self.former, self.bytes_read) = (Some(worn.into_inner()), 0);
        }
        Ok(())
    }

    /// Ready when `take` may have something.
    pub fn poll(&self, context: &mut Context<'_>) -> Poll<()> {
        if self.former.is_none()
            && let Ok(mut guard) = ready!(self.current.poll_read_ready(context))
        {
            guard.clear_ready();
        }
        Poll::Ready(())
    }

    /// The next record, with its packet.
    pub fn take(&mut self) -> Option<(Record, Vec<u8>)> {
        if let Some(item) = self.former.as_mut().and_then(Buffer::next) {
            return read(&item);
        }
        self.former = None;
        let item = self.current.get_mut().next()?;
        self.bytes_read += item.len() as u64;
        read(&item)
    }
}

fn read(item: &[u8]) -> Option<(Record, Vec<u8>)> {
    let (head, rest) = item.split_at_checked(size_of::<Record>())?;
    let record: Record = bytemuck::pod_read_unaligned(head);
    Some((record, rest.get(..record.length as usize)?.to_vec()))
}
