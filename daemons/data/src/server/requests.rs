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

use std::slice;

use bytes::Bytes;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataReply, StandIn};

use super::Server;
use super::columns::Form;
use super::outbox::{Answer, Ticket};
use super::refusal::{Need, Obstacle, Refused, Served};
use super::writes::Promise;
use crate::replication::Columns;
use crate::storage::Blocked;

/// A request whose caller, lease and epoch the driver has checked.
pub struct Request {
    pub ticket: Ticket,
    pub operation: Operation,
    pub payload: Bytes,
}

/// What the siblings have done for a request since it was first handed back.
#[derive(Default)]
pub struct Aid {
    /// Whether repairs have been given up, so that what is still damaged is reported.
    pub is_last_try: bool,
    pub repaired_blocks: u32,
    /// The siblings' columns of each file, if that is what the request needed.
    pub columns: Vec<Columns>,
}

impl Server {
    /// Tries a request. Its reply comes among the outputs, unless it is blocked or this returns what it needs first.
    pub(crate) fn try_request(&mut self, request: &Request, aid: Aid) -> Result<Option<Need>, Blocked> {
        match self.serve(&request.operation, &request.payload, aid) {
            Err(Obstacle::Blocked) => return Err(Blocked),
            Err(Obstacle::Needs(need)) => return Ok(Some(need)),
            Err(Obstacle::Refused(refused)) => self.outbox.refuse(request.ticket, refused),
            Ok(answer) => self.outbox.answer(request.ticket, answer),
        }
        Ok(None)
    }

    fn serve(&mut self, operation: &Operation, payload: &Bytes, aid: Aid) -> Served<Answer> {
        self.require_settled()?;
        self.require_serving(operation)?;
        let listing = |inventory| DataReply { inventory: Some(inventory), ..DataReply::default() };
        match operation {
            Operation::Greeting(_) | Operation::Ping(_) | Operation::CommitsSeen(_) => {
                Err(Refused::Invalid("a second greeting").into())
            }
            Operation::Read(read) => self.read(read, &aid),
            Operation::ReadSums(request) => self.read_sums(request, &aid),
            Operation::CheckMany(request) => self.check_many(&request.files),
            Operation::MapStripes(request) => self.map_stripes(request, &aid),
            Operation::Peek(request) => self.read_columns(slice::from_ref(request), Form::One),
            Operation::PeekMany(request) => self.read_columns(&request.files, Form::Many),
            Operation::Reconstruct(request) => self.reconstruct(slice::from_ref(request), Form::One, aid),
            Operation::ReconstructMany(request) => self.reconstruct(&request.files, Form::Many, aid),
            Operation::WriteFresh(write) => self.write_fresh(write, payload, &aid),
            Operation::Patch(patch) => self.patch(patch, None, payload, Promise::None, aid),
            Operation::StandIn(StandIn { absent_role, patch, is_replay }) => {
                let patch = patch.as_ref().filter(|patch| patch.for_absentee);
                let patch = patch.ok_or(Refused::Invalid("no patch for an absent server"))?;
                if *is_replay {
                    return self.replay_redo(patch, Some(*absent_role), payload, aid);
                }
                self.patch(patch, Some(*absent_role), payload, Promise::None, aid)
            }
            Operation::KeepRedo(record) => self.keep_redo(record, &aid),
            Operation::SettleRedo(settle) => self.settle_redo(settle, &aid),
            Operation::Replay(patch) => self.replay_redo(patch, None, payload, aid),
            Operation::Deltas(deltas) => self.apply_deltas(deltas),
            Operation::Sync(sync) => self.sync(sync),
            Operation::Fence(fence) => self.fence(fence, &aid),
            Operation::DropStripes(request) => self.drop_stripes(request, &aid),
            Operation::CheckParity(request) => self.check_parity(request, aid),
            Operation::Forfeit(request) => self.poison_files(&request.files),
            Operation::Survey(request) => {
                let inventory = self.list_extents(&request.spans.iter().copied().collect())?;
                Ok(Answer::after(self.store.after_commit(), listing(inventory)))
            }
            Operation::Collect(fetched_through) => {
                Ok(Answer::now(listing(self.list_dirty_ranges(*fetched_through))))
            }
            Operation::ListDirty(request) => Ok(Answer::now(listing(self.list_dirty_ranges_of(request)?))),
            Operation::AwaitDeltas(_) => Ok(Answer::default().and_deltas(self.marks_so_far())),
            Operation::Discard(request) => self.discard_copies(&request.copies, &aid),
            Operation::Remove(request) => Ok(self.remove_files(request)),
        }
    }
}
