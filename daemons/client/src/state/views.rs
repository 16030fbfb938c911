//! All that a read must know of its file, taken in one step.

use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_net::striping::fetch::Source;
use cpfs_net::striping::files::{CopyMap, current_copies};
use tokio_util::sync::CancellationToken;

use super::State;
use crate::failure::Fallible;
use crate::parts::write_back::WrittenOut;

/// A file with no holes takes less than this more than its length.
const DENSE_SLACK_BYTES: u64 = 128 << 10;

/// A file as it can be read just now.
#[derive(Clone)]
pub struct View {
    pub inode: InodeNumber,
    pub copies: Arc<[CopyMap]>,
    /// Cancelled when `copies` are no longer the file's current ones.
    pub moving: CancellationToken,
    pub lease_generation: u64,
    pub size: u64,
    /// Past this there are only zeros.
    pub written_end: u64,
    /// The file takes as much space as its length, so it has no hole worth asking for.
    pub is_dense: bool,
    /// The file's data version, if what is read may be kept.
    pub version: Option<u64>,
}

impl View {
    pub fn source<'a>(&self, copy: &'a CopyMap) -> Source<'a> {
        Source { map: &copy.map, lease_generation: self.lease_generation, written_end: self.written_end }
    }
}

impl State {
    /// `None` means that the file has moved since this client last had its record.
    pub fn view(&mut self, inode: InodeNumber, written_out: Option<WrittenOut>) -> Fallible<Option<View>> {
        let owns_data = self.owns_data(inode);
        let cached = self.cache.present_mut(inode)?;
        let Some(moving) = cached.watch_layout() else { return Ok(None) };
        let record = cached.record();
        let lease = self.write_back.lease(inode);
        let live_lease = lease.filter(|lease| lease.is_in(record));
        // An earlier lease's writes are in the record, and a write that raced with this call may be left out.
        let written_out = match (written_out, live_lease) {
            (Some(progress), Some(lease)) if progress.generation == lease.generation() => progress,
            _ => WrittenOut::default(),
        };
        let size = record.size.max(written_out.written_end);
        let own_end = live_lease.map_or(0, |lease| lease.written().end);
        let is_quiet =
            owns_data && lease.is_none_or(|lease| !lease.has_unsent() && own_end <= written_out.sent_end);
        // While a file is being written, its space is an estimate.
        let is_dense = record.writers.is_empty()
            && (record.written_end..record.written_end + DENSE_SLACK_BYTES).contains(&record.allocated);
        Ok(Some(View {
            inode,
            copies: current_copies(record)?.into(),
            moving,
            lease_generation: record.lease_generation,
            size,
            written_end: if owns_data { record.written_end.max(written_out.sent_end) } else { size },
            is_dense,
            version: if is_quiet { Some(cached.data_version()) } else { None },
        }))
    }
}
