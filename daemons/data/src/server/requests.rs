//! Dispatch, and the requests that concern whole files.

use std::io;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::stripe::Part;
use cpfs_proto::data_request::Operation;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{DataReply, DiscardedCopy, DropStripes, Fence, FileState, Inventory, SyncFiles};

use super::{Answer, Help, Server};
use crate::journal::Blocks;
use crate::parity::Marks;
use crate::refusal::{Obstacle, Refused, Served};
use crate::store;

const STRIPES: u64 = FILE_BANDS / STRIPE_BANDS;

impl Server {
    pub(super) fn serve(&mut self, operation: &Operation, payload: &[u8], help: Help) -> Served<Answer> {
        self.require_duty(operation)?;
        let listing = |inventory| {
            Answer::Now((DataReply { inventory: Some(inventory), ..DataReply::default() }, Vec::new()))
        };
        match operation {
            Operation::Greeting(_) | Operation::Ping(_) => Err(Refused::Invalid("a second greeting").into()),
            Operation::Read(read) => self.read(read, &help),
            Operation::ReadSums(request) => self.read_sums(request, &help),
            Operation::MapStripes(request) => self.map_stripes(request, &help),
            Operation::Peek(peek) => self.peek(peek),
            Operation::Reconstruct(request) => self.reconstruct(request, help),
            Operation::WriteFresh(write) => self.write_fresh(write, payload, &help),
            Operation::Patch(patch) => self.patch(patch, payload, help),
            Operation::Deltas(deltas) => self.apply_deltas(deltas),
            Operation::Sync(sync) => self.sync(sync),
            Operation::Fence(fence) => self.fence(fence, &help),
            Operation::DropStripes(request) => self.drop_stripes(request, &help),
            Operation::CheckParity(request) => self.check_parity(request, help),
            Operation::Forfeit(forfeit) => self.forfeit(&forfeit.files),
            Operation::Survey(survey) => Ok(listing(self.survey(&survey.spans.iter().copied().collect())?)),
            Operation::Collect(collected) => {
                let spans = self.ledger.missed_after(*collected).spans().map(Into::into).collect();
                Ok(listing(Inventory {
                    spans,
                    used_bytes: self.store.space()?.used_bytes,
                    ..Inventory::default()
                }))
            }
            Operation::Discard(discard) => self.discard(&discard.copies, &help),
            Operation::Remove(remove) => {
                remove.inodes.iter().for_each(|inode| self.remove(InodeNumber(*inode), u64::MAX));
                Ok(Answer::durable(Marks::default()))
            }
        }
    }

    /// Every writer ends with this, so all four survivors know of each file that an absentee lags on.
    fn sync(&mut self, sync: &SyncFiles) -> Served<Answer> {
        let inodes = sync.inodes.iter().copied().map(InodeNumber);
        let mut reply = DataReply::default();
        for inode in inodes.clone() {
            reply.allocated.push(self.allocated(inode)?);
            self.note_missed(bands::header(inode));
        }
        self.journal.hurry();
        Ok(match sync.has_fresh {
            true => Answer::Synced(reply, inodes.collect()),
            false => Answer::Durable((reply, Vec::new()), Marks::default()),
        })
    }

    /// A stale server cannot say what its data takes. Each block of it has parity on a sibling, so
    /// their parity stands in for it.
    fn allocated(&mut self, inode: InodeNumber) -> io::Result<u64> {
        let bytes = |part| self.store.part_bytes(inode, part);
        let roster = &self.ledger.roster;
        match roster.absence {
            None => bytes(Part::Data),
            Some(_) if roster.is_stale(self.role.into()) => Ok(0),
            Some(_) => Ok(bytes(Part::Data)? + bytes(Part::Parity)?),
        }
    }

    fn fence(&mut self, fence: &Fence, help: &Help) -> Served<Answer> {
        let inode = InodeNumber(fence.inode);
        let fenced_below = fence.lease_generation;
        // A new copy begins with this, and must not share a commit with the removal of the last.
        if fenced_below >= self.tombstones.least_generation(inode) && self.tombstones.remove(inode) {
            self.commit()?;
        }
        let (end_generation, end) = fence.end.map_or((0, 0), |end| (fenced_below, end));
        let fenced =
            FileState { fenced_below, end_generation, end, share: fence.share, ..FileState::default() };
        let state = self.admit(inode, fenced_below, true, help)?.merged(fenced);
        self.journal.stage(inode, Blocks::new(), state);
        self.note_missed(bands::header(inode));
        let reply = DataReply { state: Some(state), ..DataReply::default() };
        Ok(Answer::Durable((reply, Vec::new()), self.ledger.streams.marks_of(inode)))
    }

    /// Drops whole stripes. The metadata service lets nobody write until all have answered.
    ///
    /// 1. Commit what is staged, so that the journal has nothing on this inode that the files lack,
    ///    and with it the note for an absent sibling.
    /// 2. Drop the stripes and sync the files. A crash here replays old blocks into the hole, but
    ///    the request has not been answered and comes again.
    /// 3. Journal that the inode's earlier entries are superseded, and answer. From now on fresh
    ///    stripes may fill the hole, and no replay will overwrite them.
    fn drop_stripes(&mut self, request: &DropStripes, help: &Help) -> Served<Answer> {
        let inode = InodeNumber(request.inode);
        let fenced_below = request.lease_generation;
        let role = self.role;
        let first = request.first_stripe.min(STRIPES);
        let dropped = bands::of_stripes(first..request.end_stripe.unwrap_or(STRIPES).clamp(first, STRIPES));
        let mut state = FileState { fenced_below, ..self.admit(inode, fenced_below, true, help)? };
        if let Some(end) = request.file_size {
            state.end_generation = fenced_below;
            state.end = end;
        }
        let span = bands::span(inode, dropped.clone());
        [bands::header(inode), span.clone()].into_iter().for_each(|span| self.note_missed(span));
        self.journal.hurry();
        self.commit()?;
        self.store
            .change(inode, |file| file.clear_bands(role, dropped).and_then(|()| file.set_state(&state)))?;
        store::sync(&self.disk, &[inode].into())?;
        self.note_overwritten(inode, span.clone());
        self.strike_off(span);
        self.journal.record(Kind::Superseded(inode.0));
        // Committed alone: entries staged later in this batch must follow it in the log.
        self.commit()?;
        Ok(Answer::Now((
            DataReply { allocated: vec![self.allocated(inode)?], ..DataReply::default() },
            Vec::new(),
        )))
    }

    fn discard(&mut self, copies: &[DiscardedCopy], help: &Help) -> Served<Answer> {
        let mut unwanted = Vec::new();
        for copy in copies {
            let inode = InodeNumber(copy.inode);
            match self.state(inode, help) {
                Ok(state) if state.newest_generation <= copy.lease_generation => unwanted.push((inode, copy)),
                // With no header it cannot be told from a new copy, and fsck can remove it later.
                Ok(_) | Err(Obstacle::Refused(_)) => {}
                Err(obstacle) => return Err(obstacle),
            }
        }
        unwanted.into_iter().for_each(|(inode, copy)| self.remove(inode, copy.lease_generation));
        Ok(Answer::durable(Marks::default()))
    }

    fn remove(&mut self, inode: InodeNumber, generation: u64) {
        self.journal.record(Kind::Removed(inode.0));
        self.note_missed(bands::whole(inode));
        self.note_overwritten(inode, bands::whole(inode));
        self.strike_off(bands::whole(inode));
        self.tombstones.insert(inode, generation);
    }
}
