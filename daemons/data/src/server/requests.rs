//! Dispatch, and the requests that are not writes of file data.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::{DATA_SEGMENTS, Part, STRIPE_BYTES};
use cpfs_proto::data_request::Operation;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{DataReply, DropStripes, Fence, FileState, Read, ReadSums, SyncFile};

use super::{Answer, Server};
use crate::file::BLOCK;
use crate::journal::Blocks;
use crate::parity::Marks;
use crate::refusal::{Refused, require};
use crate::store;

/// The most file data in one request or reply.
pub(super) const REQUEST_BYTES: u64 = 8 << 20;
const STRIPES: u64 = FILE_BYTES / STRIPE_BYTES;
const STRIPES_PER_REQUEST: u32 = 256;

impl Server {
    /// The outer error stops the server; the inner one fails the request.
    pub(super) fn serve(
        &mut self,
        operation: Operation,
        payload: Bytes,
    ) -> io::Result<Result<Answer, Refused>> {
        Ok(match operation {
            Operation::Greeting(_) => Err(Refused::Invalid("a second greeting")),
            Operation::Read(read) => self.read(read),
            Operation::WriteFresh(write) => self.write_fresh(write, &payload),
            Operation::Patch(patch) => self.patch(patch, &payload),
            Operation::Deltas(deltas) => self.apply_deltas(deltas),
            Operation::Sync(sync) => self.sync(sync.files),
            Operation::Fence(fence) => self.fence(fence),
            Operation::ReadSums(request) => self.read_sums(request),
            Operation::DropStripes(request) => return self.drop_stripes(request),
            Operation::Remove(remove) => {
                remove.inodes.into_iter().for_each(|inode| self.remove(InodeNumber(inode)));
                Ok(Answer::Durable(DataReply::default(), Marks::default()))
            }
        })
    }

    fn read(&mut self, read: Read) -> Result<Answer, Refused> {
        let blocks = blocks_of(read.offset, read.length.into())?;
        let skipped = (read.offset % BLOCK) as usize;
        let bytes = Bytes::from(self.store.file(InodeNumber(read.inode))?.read(Part::Data, blocks)?);
        let wanted = skipped.min(bytes.len())..(skipped + read.length as usize).min(bytes.len());
        Ok(Answer::Now(DataReply::default(), bytes.slice(wanted)))
    }

    fn read_sums(&mut self, request: ReadSums) -> Result<Answer, Refused> {
        require(
            request.first_stripe <= STRIPES && request.stripes <= STRIPES_PER_REQUEST,
            "too many stripes",
        )?;
        let stripes = request.first_stripe..request.first_stripe + u64::from(request.stripes);
        let sums = self.store.file(InodeNumber(request.inode))?.sums(self.role, stripes)?;
        Ok(Answer::Now(DataReply { sums: Some(sums), ..DataReply::default() }, Bytes::new()))
    }

    fn sync(&mut self, files: Vec<SyncFile>) -> Result<Answer, Refused> {
        let (mut reply, mut unsynced) = (DataReply::default(), Vec::new());
        for file in files {
            let stored = self.store.file(InodeNumber(file.inode))?;
            reply.allocated.push(stored.data_bytes()?);
            if file.has_fresh && (stored.exists() || file.synced_end > 0) {
                unsynced.push(file);
            }
        }
        Ok(if unsynced.is_empty() {
            Answer::Now(reply, Bytes::new())
        } else {
            Answer::Synced(reply, unsynced)
        })
    }

    fn fence(&mut self, fence: Fence) -> Result<Answer, Refused> {
        let inode = InodeNumber(fence.inode);
        let state = FileState {
            fenced_below: fence.lease_generation,
            ..self.admit(inode, fence.lease_generation, true)?
        };
        self.journal.stage(inode, Blocks::new(), state);
        Ok(Answer::Durable(
            DataReply { state: Some(state), ..DataReply::default() },
            self.streams.marks_of(inode),
        ))
    }

    /// Drops whole stripes. The metadata service lets nobody write until all five have answered.
    ///
    /// 1. Commit what is staged, so that the journal has nothing on this inode that the files lack.
    /// 2. Drop the stripes and sync the files. A crash here replays old blocks into the hole, but
    ///    the request has not been answered and comes again.
    /// 3. Journal that the inode's earlier entries are superseded, and answer. From now on fresh
    ///    stripes may fill the hole, and no replay will overwrite them.
    fn drop_stripes(&mut self, request: DropStripes) -> io::Result<Result<Answer, Refused>> {
        let inode = InodeNumber(request.inode);
        let stripes = request.first_stripe.min(STRIPES)..request.end_stripe.unwrap_or(STRIPES).min(STRIPES);
        let mut state = match self.admit(inode, request.lease_generation, true) {
            Ok(state) => FileState { fenced_below: request.lease_generation, ..state },
            Err(refused) => return Ok(Err(refused)),
        };
        let size = request.file_size.unwrap_or(u64::MAX);
        (state.end, state.synced_end) = (state.end.min(size), state.synced_end.min(size));
        if self.journal.has_work() {
            self.journal.commit(&mut self.store)?;
        }
        let role = self.role;
        self.store.change(inode, |file| {
            if !stripes.is_empty() {
                file.clear_stripes(role, stripes)?;
            }
            file.set_state(&state)
        })?;
        store::sync(&self.disk, &[inode].into())?;
        self.journal.record(Kind::Superseded(inode.0));
        // Committed alone: entries staged later in this batch must follow it in the log.
        self.journal.commit(&mut self.store)?;
        let allocated = vec![self.store.file(inode)?.data_bytes()?];
        Ok(Ok(Answer::Now(DataReply { allocated, ..DataReply::default() }, Bytes::new())))
    }
}

/// The blocks under a range from the network, which must be sane and not empty.
pub(super) fn blocks_of(offset: u64, length: u64) -> Result<Range<u64>, Refused> {
    require(
        offset < FILE_BYTES / DATA_SEGMENTS && (1..=REQUEST_BYTES).contains(&length),
        "a range is empty or out of bounds",
    )?;
    Ok(offset / BLOCK..(offset + length).div_ceil(BLOCK))
}
