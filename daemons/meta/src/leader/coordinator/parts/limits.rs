//! What one session, or one volume's sessions, may take of this server, and the counts that are held to that.

use std::collections::BTreeMap;

use cpfs_layout::SessionNumber;
use cpfs_layout::limits::{self, SESSION_REQUEST_BYTES, SESSION_REQUESTS};
use cpfs_proto::ClusterRecord;

/// A limit that a setting can lower.
#[derive(Clone, Copy)]
pub struct Limit {
    /// The setting's name.
    pub key: &'static str,
    /// The limit while the setting is not set.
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
    /// The encoded size of each, by its number.
    sizes: BTreeMap<u64, usize>,
    /// Invariant: this is the sum of `sizes`.
    bytes: usize,
}

impl InProgress {
    pub fn contains(&self, request: u64) -> bool {
        self.sizes.contains_key(&request)
    }

    pub fn numbers(&self) -> impl Iterator<Item = u64> {
        self.sizes.keys().copied()
    }

    pub fn is_over_limit(&self) -> bool {
        self.sizes.len() > SESSION_REQUESTS || self.bytes > SESSION_REQUEST_BYTES
    }

    /// Returns whether the request is new.
    pub fn insert(&mut self, request: u64, bytes: usize) -> bool {
        let is_new = !self.contains(request);
        if is_new {
            self.sizes.insert(request, bytes);
            self.bytes += bytes;
        }
        is_new
    }

    /// Returns whether the request was in progress.
    pub fn remove(&mut self, request: u64) -> bool {
        let Some(bytes) = self.sizes.remove(&request) else { return false };
        self.bytes -= bytes;
        debug_assert!(!self.sizes.is_empty() || self.bytes == 0, "bytes are counted for no request");
        true
    }
}

/// A count, for each session, of something that is kept in many lists.
#[derive(Default)]
pub(super) struct SessionCounts(BTreeMap<SessionNumber, usize>);

impl SessionCounts {
    pub fn of(&self, session: SessionNumber) -> usize {
        self.0.get(&session).copied().unwrap_or(0)
    }

    /// The session has changed a list from one length to the other.
    pub fn adjust(&mut self, session: SessionNumber, before: usize, after: usize) {
        self.0.insert(session, (self.of(session) + after).saturating_sub(before));
    }

    pub fn clear(&mut self, session: SessionNumber) {
        self.0.remove(&session);
    }
}
