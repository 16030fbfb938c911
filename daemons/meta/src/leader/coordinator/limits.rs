//! What one session, or one volume's sessions, may take of this server.

use std::collections::BTreeMap;

use cpfs_layout::limits::{self, SESSION_REQUEST_BYTES, SESSION_REQUESTS};
use cpfs_proto::ClusterRecord;
use rustix::io::Errno;

use super::Coordinator;
use crate::failure::Failure;
use crate::replicated::state::{Result, require};

/// One that a setting can lower.
#[derive(Clone, Copy)]
pub struct Limit {
    pub key: &'static str,
    pub most: usize,
}

impl Limit {
    pub const INODES: Self = Self { key: "session-inodes", most: limits::SESSION_INODES };
    pub const LOCKS: Self = Self { key: "session-locks", most: limits::SESSION_LOCKS };
    pub const SESSIONS: Self = Self { key: "volume-sessions", most: limits::VOLUME_SESSIONS };
    pub const ALL: [Self; 3] = [Self::INODES, Self::LOCKS, Self::SESSIONS];

    pub fn of(self, cluster: &ClusterRecord) -> usize {
        cluster.limits.get(self.key).map_or(self.most, |set| *set as usize)
    }
}

/// A session's requests that have not been answered.
#[derive(Default)]
pub(super) struct InProgress {
    sizes: BTreeMap<u64, usize>,
    bytes: usize,
}

impl InProgress {
    pub fn contains(&self, request: &u64) -> bool {
        self.sizes.contains_key(request)
    }

    pub fn ids(&self) -> impl Iterator<Item = u64> {
        self.sizes.keys().copied()
    }

    pub fn is_over_limit(&self) -> bool {
        self.sizes.len() > SESSION_REQUESTS || self.bytes > SESSION_REQUEST_BYTES
    }

    /// Returns whether it is new.
    pub fn insert(&mut self, request: u64, bytes: usize) -> bool {
        let is_new = !self.contains(&request);
        if is_new {
            self.sizes.insert(request, bytes);
            self.bytes += bytes;
        }
        is_new
    }

    pub fn remove(&mut self, request: &u64) -> bool {
        self.sizes.remove(request).inspect(|bytes| self.bytes -= bytes).is_some()
    }
}

/// How many of something each session has.
#[derive(Default)]
pub(super) struct Tally(BTreeMap<u64, usize>);

impl Tally {
    pub fn of(&self, session: u64) -> usize {
        self.0.get(&session).copied().unwrap_or(0)
    }

    /// The session has changed a list from one length to the other.
    pub fn note(&mut self, session: u64, before: usize, after: usize) {
        self.0.insert(session, (self.of(session) + after).saturating_sub(before));
    }

    pub fn clear(&mut self, session: u64) {
        self.0.remove(&session);
    }
}

impl Coordinator {
    pub fn require_room_for_session(
        &self,
        volume: impl Into<cpfs_layout::VolumeNumber>,
    ) -> std::result::Result<(), Failure> {
        let volume = volume.into().0;
        let most = Limit::SESSIONS.of(&self.registry.record);
        if self.sessions.values().filter(|session| session.volume == volume).count() >= most {
            return Err(Failure::Exhausted(format!(
                "the volume has {most} sessions, which is the limit; unmount some"
            )));
        }
        Ok(())
    }

    pub(super) fn require_room_to_hold(&self, session: u64) -> Result {
        require(self.caches.held.of(session) < Limit::INODES.of(&self.registry.record), Errno::NFILE)
    }
}
