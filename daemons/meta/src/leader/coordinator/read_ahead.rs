//! Keeping the coordinator from waiting for the disk.
//!
//! The coordinator runs on the thread that serves sockets. To *read ahead* is to bring the pages that it is about to
//! need into memory, on another thread.
//!
//! 1. Before it serves a call, or makes a pass of the reaper, it touches the rows that it will read, without waiting.
//! 2. If one is not in memory, it sets the work aside and asks for an [`Effect::ReadAhead`]. Many can be in flight.
//! 3. When that has ended, it does the work.

use cpfs_layout::limits::BUCKETS_PER_SEARCH;
use cpfs_layout::{InodeNumber, names};
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;

use super::Coordinator;
use super::parts::call::Call;
use super::parts::effect::{Effect, Reading};
use super::parts::reaper::{ORPHANS_PER_PASS, OrphanRead};
use crate::replicated::state::Result;
use crate::replicated::store::{LISTING_ENTRIES, Rows, keys, without_waiting};

impl Coordinator {
    /// Steps 1 and 2 for a call.
    pub(super) fn dispatch_once_read(&mut self, call: Call) {
        if without_waiting(|| touch_call(&self.store.rows.read(), &call).ok()).is_some() {
            self.dispatch(call);
        } else {
            self.effects.push(Effect::ReadAhead(Reading::Call(call)));
        }
    }

    /// Steps 1 and 2 for the reaper. Returns whether it can make a pass now.
    pub(super) fn has_next_orphans(&mut self) -> bool {
        match self.reaper.orphan_read() {
            OrphanRead::InFlight => return false,
            OrphanRead::Done => return true,
            OrphanRead::NotAsked => {}
        }
        let from = self.reaper.next_orphan();
        if without_waiting(|| touch_orphans(&self.store.rows.read(), from).ok()).is_some() {
            return true;
        }
        self.reaper.set_orphan_read(OrphanRead::InFlight);
        self.effects.push(Effect::ReadAhead(Reading::Orphans { from }));
        false
    }

    /// Reads the pages of some work that has been set aside. It blocks.
    pub fn read_ahead(rows: &Rows, reading: &Reading) {
        // The work itself meets any error again.
        match reading {
            Reading::Call(call) => touch_call(rows, call).ok(),
            Reading::Orphans { from } => touch_orphans(rows, *from).ok(),
        };
    }

    /// Reads the pages of the tables that a new coordinator goes through. It blocks.
    pub fn read_ahead_for_new(rows: &Rows) {
        rows.touch_range(keys::sessions(), usize::MAX).ok();
        rows.touch_range(keys::volatiles(), usize::MAX).ok();
        rows.touch_range(keys::volumes(), usize::MAX).ok();
        rows.touch_range(keys::transactions(), usize::MAX).ok();
    }

    /// Step 3.
    pub fn resume(&mut self, reading: Reading) {
        match reading {
            Reading::Call(call) => self.dispatch(call),
            Reading::Orphans { .. } => self.reaper.set_orphan_read(OrphanRead::Done),
        }
    }
}

/// It covers only kinds of call that can be parked, and so overtaken. The others name files that are in use.
fn touch_call(rows: &Rows, call: &Call) -> Result {
    match &call.request.operation {
        Some(Operation::Lookup(entry)) => touch_name(rows, entry.directory(), &entry.name),
        Some(Operation::GetAttributes(inode) | Operation::Hold(inode) | Operation::BeginRead(inode)) => {
            touch_inode(rows, InodeNumber(*inode))
        }
        Some(Operation::GetPlacement(directory)) => touch_directory(rows, InodeNumber(*directory)),
        Some(Operation::ReadDirectory(read)) => {
            touch_inode(rows, read.directory())?;
            let hash = names::first_hash_after(read.after).unwrap_or(u64::MAX);
            Ok(rows.touch_range(keys::entries(read.directory(), hash), LISTING_ENTRIES)?)
        }
        Some(Operation::FindInode(find)) => {
            for bucket in (find.first_bucket..InodeNumber::BUCKETS).take(BUCKETS_PER_SEARCH as usize) {
                touch_inode(rows, InodeNumber(find.short_number).in_bucket(bucket))?;
            }
            Ok(())
        }
        Some(Operation::Mutation(mutation)) => touch_change(rows, mutation.change.as_ref()),
        _ => Ok(()),
    }
}

fn touch_change(rows: &Rows, change: Option<&Change>) -> Result {
    match change {
        Some(Change::Create(create)) => {
            touch_directory(rows, create.directory())?;
            touch_name(rows, create.directory(), &create.name)
        }
        Some(Change::Link(entry)) => {
            touch_inode(rows, InodeNumber(entry.inode))?;
            touch_name(rows, entry.directory(), &entry.name)
        }
        Some(Change::Remove(remove)) => touch_name(rows, remove.directory(), &remove.name),
        Some(Change::Rename(rename)) => {
            touch_name(rows, rename.from_directory(), &rename.from_name)?;
            touch_name(rows, rename.to_directory(), &rename.to_name)
        }
        Some(Change::SetAttributes(set)) => touch_inode(rows, set.inode()),
        Some(Change::SetXattr(set)) => touch_inode(rows, set.inode()),
        Some(Change::Allocate(allocate)) => touch_inode(rows, allocate.inode()),
        Some(Change::BeginWrite(begin)) => touch_inode(rows, begin.inode()),
        _ => Ok(()),
    }
}

fn touch_inode(rows: &Rows, number: InodeNumber) -> Result {
    Ok(rows.touch(&keys::inode(number))?)
}

/// A directory's inode, and the record of where its files go.
fn touch_directory(rows: &Rows, directory: InodeNumber) -> Result {
    rows.touch(&keys::directory(directory))?;
    touch_inode(rows, directory)
}

/// A directory's inode, one of its entries, and the inode that this leads to.
fn touch_name(rows: &Rows, directory: InodeNumber, name: &[u8]) -> Result {
    touch_inode(rows, directory)?;
    match rows.look_up(directory, name)? {
        Some(child) => touch_inode(rows, child),
        None => Ok(()),
    }
}

fn touch_orphans(rows: &Rows, from: u64) -> Result {
    rows.scan_touching_inodes(keys::orphans(from), ORPHANS_PER_PASS)?;
    Ok(())
}
