//! This client's share of its volume's quota.
//!
//! The server keeps a *reservation* for the session. A write's growth is estimated, never too low, and counted
//! against the reservation until the file is flushed, when the server learns the true figure.

use cpfs_proto::Reserve;

/// The client asks for this much more than it needs, so that it seldom has to ask.
const SLACK_BYTES: u64 = 64 << 20;

/// The reservation, and what has been taken from it.
#[derive(Default)]
pub struct Quota {
    reserved_bytes: u64,
    /// The estimated growth of the files that have not been flushed.
    unflushed_bytes: u64,
    /// All that has ever been flushed, to tell how much was while a request was out.
    flushed_bytes: u64,
    /// What the server takes the reservation to be.
    told_bytes: u64,
}

/// A request for a larger reservation, which is out.
pub struct Shortfall {
    pub request: Reserve,
    flushed_bytes: u64,
}

impl Quota {
    pub fn reserved_bytes(&self) -> u64 {
        self.reserved_bytes
    }

    pub fn unflushed_bytes(&self) -> u64 {
        self.unflushed_bytes
    }

    /// Counts a write's growth, if the reservation has room for it.
    pub fn try_take(&mut self, bytes: u64) -> bool {
        let fits = bytes == 0 || self.unflushed_bytes + bytes <= self.reserved_bytes;
        if fits {
            self.unflushed_bytes += bytes;
        }
        fits
    }

    /// The volume's use now includes these bytes.
    pub fn note_flushed(&mut self, bytes: u64) {
        debug_assert!(bytes <= self.unflushed_bytes, "a lease gives back only the growth that it took");
        self.unflushed_bytes -= bytes;
        self.flushed_bytes += bytes;
        self.reserved_bytes = self.reserved_bytes.saturating_sub(bytes);
    }

    /// What to ask for, unless the reservation has room for so many more bytes.
    pub fn shortfall(&self, bytes: u64) -> Option<Shortfall> {
        let needed_bytes = self.unflushed_bytes + bytes;
        if needed_bytes <= self.reserved_bytes {
            return None;
        }
        let request = Reserve { needed_bytes, wanted_bytes: needed_bytes + SLACK_BYTES };
        Some(Shortfall { request, flushed_bytes: self.flushed_bytes })
    }

    /// Takes the server's answer. What was flushed meanwhile has used some of it.
    pub fn note_granted(&mut self, shortfall: &Shortfall, granted_bytes: u64) {
        self.reserved_bytes = granted_bytes.saturating_sub(self.flushed_bytes - shortfall.flushed_bytes);
        self.told_bytes = granted_bytes;
    }

    /// Nothing is being written, so none of the reservation is needed.
    pub fn note_idle(&mut self) {
        self.reserved_bytes = 0;
    }

    /// The request that gives back what the server keeps beyond the reservation, if it keeps any.
    pub fn take_surplus(&mut self) -> Option<Reserve> {
        let kept_bytes = self.reserved_bytes;
        let told_bytes = std::mem::replace(&mut self.told_bytes, kept_bytes);
        if told_bytes > kept_bytes {
            Some(Reserve { needed_bytes: kept_bytes, wanted_bytes: kept_bytes })
        } else {
            None
        }
    }

    /// The session has ended, and the reservation with it.
    pub fn lose_reservation(&mut self) {
        self.reserved_bytes = 0;
        self.told_bytes = 0;
    }
}
