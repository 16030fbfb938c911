//! How a server finds out that its disk has gone back in time.
//!
//! A journal that has lost its end, or an old copy of a whole disk, is sound in itself. Only another server can tell,
//! so each commit that holds a promise has a *witness* for each parity of the code:
//!
//! 1. A message of deltas says how many commits its sender has made, and the reply says the same of the receiver.
//!    Each journals the other's count, in the record that has the deltas or their delivery.
//! 2. A promise that involves no delta, such as a sync, a fence or a removal, waits for an empty one to be delivered.
//!    Only a removal in a full group does not wait.
//! 3. The metadata service passes on the counts from the heartbeats, so that they outlast any one witness.
//! 4. When a server starts, it changes nothing until its siblings have said what they have witnessed. If any has seen
//!    more commits than its journal has, its disk is an old copy, and is rebuilt.

use cpfs_layout::Role;
use cpfs_proto::JournalPosition;
use cpfs_proto::journal_entry::Kind;

/// By role, the most commits that the roster's disk is known to have made.
#[derive(Default)]
pub struct Witnessed([u64; Role::MOST]);

impl Witnessed {
    pub fn commits(&self, role: Role) -> u64 {
        self.0[role.index()]
    }

    /// Returns the entry to journal, if the count is news.
    pub fn raise(&mut self, role: Role, commits: u64) -> Option<Kind> {
        if commits <= self.commits(role) {
            return None;
        }
        self.0[role.index()] = commits;
        Some(Kind::Witnessed(JournalPosition { role: role.into(), sequence: commits }))
    }

    /// Another disk has taken the role.
    pub fn forget(&mut self, role: Role) {
        self.0[role.index()] = 0;
    }

    pub fn replay(&mut self, position: JournalPosition) {
        if let Some(role) = Role::of_any_code(position.role) {
            self.raise(role, position.sequence);
        }
    }

    /// The entries from which `replay` makes this again. There are none before feature level 2.
    pub fn carried(&self) -> Vec<Kind> {
        let mut empty = Self::default();
        (0..Role::MOST as u32)
            .filter_map(Role::of_any_code)
            .filter_map(|role| empty.raise(role, self.commits(role)))
            .collect()
    }
}
