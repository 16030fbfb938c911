//! What a server says of itself in its heartbeats. It says only what is durable.

use std::io;

use cpfs_proto::{Roster, ServerCondition};

use super::Server;
use crate::replication::Watermarks;
use crate::storage::{Durability, Space};

/// After refusing parity or rebuilt blocks, a server stays out of its group for this many ticks, or until it has room.
const SHORTAGE_TICKS: u32 = 1200;
/// How much room ends a shortage.
const AMPLE_BYTES: u64 = 16 << 20;

/// The facts that a heartbeat may carry.
pub(super) struct Reported {
    /// The last roster that is durable.
    roster: Roster,
    /// Once there is nothing left to rebuild, what must be reached before the server says so.
    caught_up: Option<(Durability, Watermarks)>,
    shortage_ticks: u32,
}

impl Reported {
    pub fn new(roster: Roster) -> Self {
        Self { roster, caught_up: None, shortage_ticks: 0 }
    }

    pub fn begin_epoch(&mut self) {
        self.caught_up = None;
    }
}

impl Server {
    /// What a heartbeat says of this server.
    pub fn condition(&self) -> io::Result<ServerCondition> {
        let Space { used_bytes, free_bytes, size_bytes } = self.store.space();
        let has_caught_up = self.reported.caught_up.is_some_and(|(durability, marks)| {
            self.store.has_reached(durability) && self.replication().streams.has_reached(&marks)
        });
        debug_assert!(
            !has_caught_up || self.missing().is_empty(),
            "a server that has caught up lacks nothing"
        );
        let problem = if self.is_out_of_room() {
            "has a full disk, and has spent its reserve; delete files, or give it more room"
        } else if !self.store.is_started() {
            "has just started, and is waiting for its siblings to say that its disk is current"
        } else if self.store.is_damaged() && self.presence().stale.len() >= self.code().parity() {
            "has damaged files, and cannot repair them until more of its siblings are current"
        } else if self.store.is_damaged() {
            "has damaged files, and is repairing them"
        } else {
            ""
        };
        Ok(ServerCondition {
            used_bytes,
            free_bytes,
            size_bytes,
            roster: Some(self.reported.roster.clone()),
            commits: self.store.journal().durable_commits(),
            has_caught_up,
            rebuild: if self.replication().is_rebuilding() {
                Some(self.rebuild.progress(used_bytes))
            } else {
                None
            },
            problem: problem.to_owned(),
            is_converting: self.store.is_converting(),
            is_checking: self.store.is_checking(),
        })
    }

    /// Whether it lacks the room to do its part, so that its group would be better off without it.
    pub(crate) fn is_out_of_room(&self) -> bool {
        self.store.is_out_of_room() || self.reported.shortage_ticks > 0
    }

    /// Notes that about a quarter of a second has passed.
    pub(crate) fn tick(&mut self) {
        self.store.tick();
        self.are_notices_due = true;
        let ticks = &mut self.reported.shortage_ticks;
        *ticks = if self.store.reserve_holds(AMPLE_BYTES) { 0 } else { ticks.saturating_sub(1) };
    }

    /// Whether there is room for blocks that the group cannot do without. If not, the server says so.
    pub(super) fn has_room_for(&mut self, bytes: u64) -> bool {
        let has_room = bytes == 0 || self.store.reserve_holds(bytes);
        if !has_room {
            self.reported.shortage_ticks = SHORTAGE_TICKS;
        }
        has_room
    }

    pub(super) fn update_reported(&mut self) {
        if self.require_settled().is_err() {
            return;
        }
        if self.reported.roster.epoch != self.replication().roster.epoch {
            self.reported.roster = self.replication().roster.clone();
        }
        let is_done = self.replication().is_rebuilding() && self.replication().to_rebuild().is_empty();
        if is_done && self.reported.caught_up.is_none() && self.store.is_started() {
            let marks = self.request_witness();
            self.reported.caught_up = Some((self.store.after_commit(), marks));
        }
    }
}
