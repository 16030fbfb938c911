//! When to sync one lease's fresh writes. They are synced many at a time, in one *round* after another.

use std::ops::Range;

use cpfs_net::striping::DataError;
use cpfs_net::striping::fresh::Receipts;
use tokio::sync::oneshot;

use super::in_flight::InFlight;

/// A round begins unasked when this fraction of the buffer is waiting, so that the rest can fill meanwhile.
const BUFFER_DIVISOR: u64 = 6;

/// A fresh write's receipts from the servers that took it, by the index of the copy.
pub type Taken = Vec<(u32, Vec<Receipts>)>;

/// A fresh write that the servers have taken, and that waits to be synced.
pub struct Waiter {
    pub range: Range<u64>,
    pub taken: Taken,
    /// Gets whether the sync covered the write. If not, it must be sent again.
    pub outcome: oneshot::Sender<Result<bool, DataError>>,
}

impl Waiter {
    pub fn receipts(&self, copy: u32) -> impl Iterator<Item = &Receipts> {
        self.taken.iter().filter(move |(index, _)| *index == copy).flat_map(|(_, receipts)| receipts)
    }
}

/// The fresh writes that wait for the next round.
#[derive(Default)]
pub struct Syncing {
    waiters: Vec<Waiter>,
    is_under_way: bool,
    /// Somebody waits for the writes that begin at or before this offset.
    wanted: Option<u64>,
}

impl Syncing {
    pub fn add(&mut self, waiter: Waiter) {
        self.waiters.push(waiter);
    }

    pub fn want(&mut self, up_to: u64) {
        self.wanted = self.wanted.max(Some(up_to));
    }

    /// Begins a round if one is due, and returns the writes that it is for.
    pub fn begin_round(&mut self, in_flight: &InFlight, buffer_bytes: u64) -> Option<Vec<Waiter>> {
        if self.is_under_way {
            return None;
        }
        let is_awaited = self.wanted.is_some_and(|wanted| {
            self.waiters.iter().any(|waiter| waiter.range.start <= wanted)
                && !in_flight.is_sending_up_to(wanted)
        });
        let waiting_bytes: u64 =
            self.waiters.iter().map(|waiter| waiter.range.end - waiter.range.start).sum();
        if !is_awaited && waiting_bytes <= buffer_bytes / BUFFER_DIVISOR {
            return None;
        }
        self.is_under_way = true;
        Some(std::mem::take(&mut self.waiters))
    }

    pub fn finish_round(&mut self) {
        self.is_under_way = false;
    }
}
