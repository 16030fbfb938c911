//! A request's way in: one try at it, and the choice of the code that serves it.
//!
//! Four operations have names in the protocol that the code does not use:
//!
//! | Operation | Asks a server to |
//! |---|---|
//! | `Peek` | Read its column: its blocks of some bands |
//! | `Survey` | List its extents: the keys that may not be holes |
//! | `Collect` | Hand over the dirty ranges that it has marked for the caller |
//! | `Forfeit` | Poison its blocks of some files |

use std::io;

use bytes::Bytes;
use cpfs_proto::DataReply;
use cpfs_proto::data_request::Operation;

use super::Server;
use super::outbox::{Answer, Ticket};
use super::refusal::{Need, Obstacle, Refused, Served};
use crate::replication::Reconstruction;

/// A batch is committed early once it has staged this much. The reserve of space must be able to take a whole commit.
const COMMIT_BYTES: usize = 2 << 20;

/// A request whose caller, lease and epoch the driver has checked.
pub struct Request {
    pub ticket: Ticket,
    pub operation: Operation,
    pub payload: Bytes,
}

/// The work that has been done for a request since it was handed back.
#[derive(Default)]
pub struct Help {
    /// Whether repairs have been given up, so that what is still damaged is reported.
    pub is_last_try: bool,
    pub repaired_blocks: u32,
    /// The XOR of the siblings' columns, if that is what the request needed.
    pub sum: Option<Reconstruction>,
}

impl Server {
    /// Tries a request. Its reply comes among the outputs, unless this returns what it needs first.
    pub fn request(&mut self, request: &Request, help: Help) -> io::Result<Option<Need>> {
        match self.serve(&request.operation, &request.payload, help) {
            Err(Obstacle::Disk(error)) => return Err(error),
            Err(Obstacle::Needs(need)) => return Ok(Some(need)),
            Err(Obstacle::Refused(refused)) => self.outbox.refuse(request.ticket, refused),
            Ok(answer) => self.outbox.answer(request.ticket, answer),
        }
        if self.store.journal().staged_bytes() >= COMMIT_BYTES {
            self.store.commit()?;
        }
        Ok(None)
    }

    fn serve(&mut self, operation: &Operation, payload: &[u8], help: Help) -> Served<Answer> {
        self.require_serving(operation)?;
        let listing =
            |inventory| Answer::now(DataReply { inventory: Some(inventory), ..DataReply::default() });
        match operation {
            Operation::Greeting(_) | Operation::Ping(_) => Err(Refused::Invalid("a second greeting").into()),
            Operation::Read(read) => self.read(read, &help),
            Operation::ReadSums(request) => self.read_sums(request, &help),
            Operation::MapStripes(request) => self.map_stripes(request, &help),
            Operation::Peek(request) => self.read_column(request),
            Operation::Reconstruct(request) => self.reconstruct(request, help),
            Operation::WriteFresh(write) => self.write_fresh(write, payload, &help),
            Operation::Patch(patch) => self.patch(patch, payload, help),
            Operation::Deltas(deltas) => self.apply_deltas(deltas),
            Operation::Sync(sync) => self.sync(sync),
            Operation::Fence(fence) => self.fence(fence, &help),
            Operation::DropStripes(request) => self.drop_stripes(request, &help),
            Operation::CheckParity(request) => self.check_parity(request, help),
            Operation::Forfeit(request) => self.poison_files(&request.files),
            Operation::Survey(request) => {
                Ok(listing(self.list_extents(&request.spans.iter().copied().collect())?))
            }
            Operation::Collect(fetched_through) => Ok(listing(self.list_dirty_ranges(*fetched_through)?)),
            Operation::Discard(request) => self.discard_copies(&request.copies, &help),
            Operation::Remove(request) => Ok(self.remove_files(request)),
        }
    }
}
