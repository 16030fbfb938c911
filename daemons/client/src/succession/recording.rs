//! Keeps the trail in step with the state. Each row is written before its consequences can be seen.

use cpfs_layout::levels;
use cpfs_proto::{HandleRow, HeldRow, SessionId, SessionRow, TermsRow, WriterRow};

use super::current_call;
use crate::{Client, HandleId, State};

impl Client {
    /// Tells every successor the feature level whose terms the caller has agreed with its kernel.
    pub fn record_terms(&self, level: u32) {
        self.state.lock().session.trail.put(0, &TermsRow { level });
    }

    /// What this client or a predecessor has recorded, or else the first level.
    pub fn recorded_terms(&self) -> u32 {
        self.state.lock().session.trail.get(0).map_or(levels::FIRST, |row: TermsRow| row.level)
    }

    pub(crate) fn record_session(&self, state: &mut State, shard: u8) {
        let session = state.session.link(shard).id;
        let (hash_key_low, hash_key_high) = state.hash_key;
        let id = SessionId {
            session,
            cluster: self.cluster.clone(),
            root: self.root,
            hash_key_low,
            hash_key_high,
        };
        let row = state.session.trail.get(shard.into()).unwrap_or_default();
        state.session.trail.put(shard.into(), &SessionRow { id: Some(id), ..row });
    }
}

impl State {
    /// The caller is about to be given a reference.
    pub fn record_found(&mut self, inode: u64) {
        let (row, call): (HeldRow, _) = (self.session.trail.get(inode).unwrap_or_default(), current_call());
        if call != 0 && row.last_call == call {
            // The predecessor had counted it.
            return self.release(inode, 1);
        }
        self.session.trail.put(inode, &HeldRow { references: row.references + 1, last_call: call });
    }

    pub fn record_forgotten(&mut self, inode: u64, references: u64) {
        let trail = &mut self.session.trail;
        match trail.get(inode).and_then(|row: HeldRow| row.references.checked_sub(references)) {
            Some(references @ 1..) => trail.put(inode, &HeldRow { references, last_call: 0 }),
            _ => trail.remove::<HeldRow>(inode),
        }
    }

    pub fn record_handle(&mut self, id: HandleId) {
        let Some(handle) = self.handles.get(&id) else { return self.session.trail.remove::<HandleRow>(id.0) };
        let row = HandleRow {
            inode: handle.inode,
            read: handle.access.read,
            write: handle.access.write,
            has_error: handle.error.is_some(),
            is_broken: handle.is_broken,
            call: handle.call,
        };
        self.session.trail.put(id.0, &row);
    }

    /// It must be called when a file gains a lease, unsent bytes or an error, and may be late otherwise.
    pub fn record_writer(&mut self, inode: u64) {
        if !self.session.trail.is_kept() {
            return;
        }
        let node = self.nodes.get(&inode);
        let lease = node.and_then(|node| node.lease());
        let writer = node.and_then(|node| node.writer.as_ref());
        let row = WriterRow {
            has_lease: lease.is_some()
                || self.inheritance.has_lease(inode)
                || node.is_some_and(|node| node.inode.writers.contains(&self.session.id_for(inode))),
            has_unsent: lease.is_some_and(|lease| lease.has_unsent() || lease.hides_mapped_writes),
            has_unreported_error: writer.is_some_and(|writer| writer.unreported.is_some()),
        };
        if row == WriterRow::default() {
            self.session.trail.remove::<WriterRow>(inode);
        } else {
            self.session.trail.put(inode, &row);
        }
    }
}
