//! The shares of their volumes' quotas that sessions have set aside.
//!
//! A volume's use is counted when a write lease ends. Until then the writer has a *reservation*, which is always
//! with shard 0. Reservations are not replicated: a client states its own in each Hello.

use std::collections::BTreeMap;

use cpfs_layout::{SessionNumber, VolumeNumber};
use cpfs_proto::{Reserve, VolumeRecord};

/// A session is given at most this fraction of what is left, beyond what it needs.
const SLACK_DIVISOR: u64 = 8;

/// One session's reservation.
struct Reservation {
    volume: VolumeNumber,
    bytes: u64,
}

/// The reservation of each session that has attached.
#[derive(Default)]
pub struct Reservations(BTreeMap<SessionNumber, Reservation>);

impl Reservations {
    pub fn set(&mut self, session: SessionNumber, volume: VolumeNumber, bytes: u64) {
        self.0.insert(session, Reservation { volume, bytes });
    }

    pub fn remove(&mut self, session: SessionNumber) {
        self.0.remove(&session);
    }

    /// What is left of a volume's quota after its use and the other sessions' reservations.
    pub fn available_to(&self, session: SessionNumber, volume: VolumeNumber, record: &VolumeRecord) -> u64 {
        let quota_bytes = quota_of(record);
        if quota_bytes == 0 {
            return u64::MAX;
        }
        let mut taken = record.used_bytes;
        for (other, reservation) in &self.0 {
            if *other != session && reservation.volume == volume {
                taken = taken.saturating_add(reservation.bytes);
            }
        }
        quota_bytes.saturating_sub(taken)
    }
}

/// A volume's quota in bytes, or 0 if it has none.
pub fn quota_of(volume: &VolumeRecord) -> u64 {
    volume.spec.as_ref().map_or(0, |spec| spec.quota_bytes)
}

/// How much of `available` a request is given. `None` if it needs more than that.
pub fn grant(reserve: &Reserve, available: u64) -> Option<u64> {
    let left = available.checked_sub(reserve.needed_bytes)?;
    let granted =
        reserve.wanted_bytes.clamp(reserve.needed_bytes, reserve.needed_bytes + left / SLACK_DIVISOR);
    debug_assert!(granted <= available, "a reservation exceeds the quota");
    Some(granted)
}
