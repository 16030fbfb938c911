//! The session with one metadata shard. Each request is sent again on every new stream until it is answered.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::client_message::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{ClientMessage, Forget, Mutation, MutationRow, Reply, Request};
use tokio::sync::{mpsc, oneshot};

use super::replies::outcome_of;
use crate::current_call::CallNumber;
use crate::failure::{Failure, Fallible};
use crate::parts::handover::HandoverLog;

const INODES_PER_FORGET: usize = 1 << 16;

/// The sending half of a stream to a metadata server.
pub type Outgoing = mpsc::UnboundedSender<ClientMessage>;

/// Where a request's reply goes.
type Caller = oneshot::Sender<Fallible<Reply>>;

/// A session's number as messages have it, with 0 for none.
pub fn session_field(number: Option<SessionNumber>) -> u64 {
    number.map_or(0, |number| number.0)
}

/// A request that has not been answered.
struct Unanswered {
    operation: Operation,
    /// The call from the kernel that it is for.
    call: CallNumber,
    was_sent: bool,
    caller: Caller,
}

/// The client's side of its session with one shard. It outlasts streams, and the sessions that the server ends.
#[derive(Default)]
pub struct Session {
    shard: u8,
    /// It is absent until a session is opened, and again once the server has ended that.
    number: Option<SessionNumber>,
    /// Whether this session has ever been attached.
    is_resuming: bool,
    stream: Option<Outgoing>,
    /// The sequence number of the last message on this stream.
    seen: u64,
    lease_until: Option<Instant>,
    /// The inodes that are no longer held, though the server has not been told.
    forgotten: Vec<InodeNumber>,
    /// The requests that wait for a reply, by number.
    unanswered: BTreeMap<u64, Unanswered>,
    /// The mutations in the handover log, with their calls. The server must keep their outcomes.
    recorded: BTreeMap<u64, CallNumber>,
}

impl Session {
    pub(super) fn new(shard: u8) -> Self {
        Self { shard, ..Self::default() }
    }

    pub fn number(&self) -> Option<SessionNumber> {
        self.number
    }

    pub fn is_resuming(&self) -> bool {
        self.is_resuming
    }

    /// The server has opened a session under this number.
    pub fn open(&mut self, number: Option<SessionNumber>) {
        self.number = number;
    }

    /// Goes on with a session that a predecessor had attached.
    pub fn inherit(&mut self, number: Option<SessionNumber>) {
        self.number = number;
        self.is_resuming = true;
    }

    pub(super) fn attach(&mut self, stream: Outgoing, log: &mut HandoverLog) {
        self.stream = Some(stream);
        self.is_resuming = true;
        let ids: Vec<_> = self.unanswered.keys().copied().collect();
        for id in ids {
            self.transmit(id, log);
        }
    }

    pub fn detach(&mut self) {
        self.stream = None;
    }

    /// The server has ended the session. Whether a mutation that it was sent took effect is unknown.
    pub fn end(&mut self, log: &mut HandoverLog) {
        self.number = None;
        self.is_resuming = false;
        self.lease_until = None;
        self.finish_call(CallNumber::BACKGROUND, log);
        self.unanswered
            .retain(|_, request| !(request.was_sent && matches!(request.operation, Operation::Mutation(_))));
    }

    pub(super) fn lease_left(&self) -> Duration {
        self.lease_until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }

    /// Extends the lease. An answer that comes late never shortens it.
    pub fn renew(&mut self, until: Instant) {
        self.lease_until = self.lease_until.max(Some(until));
    }

    pub fn note_seen(&mut self, sequence: u64) {
        self.seen = sequence;
    }

    /// Returns whether there was a stream to send it on.
    pub fn send(&self, kind: Kind) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.send(ClientMessage { kind: Some(kind) }).is_ok())
    }

    /// Notes an inode that the server is to be told is no longer held.
    pub fn forget(&mut self, inode: InodeNumber) {
        self.forgotten.push(inode);
    }

    pub(super) fn send_forgotten(&mut self, is_held: impl Fn(InodeNumber) -> bool) {
        self.forgotten.retain(|inode| !is_held(*inode));
        for chunk in self.forgotten.chunks(INODES_PER_FORGET) {
            let inodes = chunk.iter().map(|inode| inode.0).collect();
            if !self.send(Kind::Forget(Forget { inodes, seen: self.seen })) {
                return;
            }
        }
        self.forgotten = Vec::new();
    }

    pub(super) fn has_requests(&self) -> bool {
        !self.unanswered.is_empty()
    }

    /// Whether a reply is to come that may tell of names, other than the reply to deferred changes.
    pub fn awaits_names(&self) -> bool {
        self.unanswered.values().any(|request| tells_of_names(&request.operation))
    }

    /// Whether a reply is to come that may tell of names or of a file's links, with the same exception.
    pub fn awaits_names_or_links(&self) -> bool {
        self.unanswered.values().any(|Unanswered { operation, .. }| {
            tells_of_names(operation) || matches!(change_of(operation), Some(Change::EndWrites(_)))
        })
    }

    pub(super) fn request(&mut self, id: u64, operation: Operation, caller: Caller, log: &mut HandoverLog) {
        // A lease is of use only to the process that asked for it.
        let asks_for_lease = matches!(change_of(&operation), Some(Change::BeginWrite(_)));
        let call = if asks_for_lease { CallNumber::BACKGROUND } else { CallNumber::current() };
        self.unanswered.insert(id, Unanswered { operation, call, was_sent: false, caller });
        self.transmit(id, log);
    }

    /// Takes up a predecessor's mutation. If its session has ended, whether it took effect is unknown.
    pub(super) fn repeat(&mut self, id: u64, row: MutationRow, caller: Caller) {
        let call = CallNumber(row.call);
        self.recorded.insert(id, call);
        if SessionNumber::nonzero(row.session) == self.number
            && let Some(mutation) = row.mutation
        {
            let operation = Operation::Mutation(mutation);
            self.unanswered.insert(id, Unanswered { operation, call, was_sent: true, caller });
        }
    }

    /// Passes a reply to whoever asked for it.
    pub fn answer(&mut self, reply: Reply, log: &mut HandoverLog) {
        let id = reply.id;
        let Some(request) = self.unanswered.remove(&id) else { return };
        let outcome = outcome_of(&request.operation, reply);
        if request.call.is_background() || outcome.as_ref().is_err_and(Failure::may_be_resent) {
            self.recorded.remove(&id);
            log.remove::<MutationRow>(id);
        }
        request.caller.send(outcome).ok();
    }

    pub(super) fn finish_call(&mut self, call: CallNumber, log: &mut HandoverLog) {
        for (id, _) in self.recorded.extract_if(.., |_, its_call| *its_call == call) {
            log.remove::<MutationRow>(id);
            // A mutation whose caller was killed goes on alone.
            if let Some(request) = self.unanswered.get_mut(&id) {
                request.call = CallNumber::BACKGROUND;
            }
        }
    }

    pub(super) fn drop_requests(&mut self) {
        self.unanswered.clear();
    }

    fn transmit(&mut self, id: u64, log: &mut HandoverLog) {
        let oldest = self.unanswered.keys().take(1).chain(self.recorded.keys().take(1));
        let answered_below = oldest.fold(id, |least, id| least.min(*id));
        let Some(stream) = &self.stream else { return };
        let Some(request) = self.unanswered.get_mut(&id) else { return };
        if let Operation::Mutation(mutation) = &request.operation
            && log.is_kept()
            && is_handed_over(mutation)
        {
            let row = MutationRow {
                shard: self.shard.into(),
                session: session_field(self.number),
                call: request.call.0,
                mutation: Some(mutation.clone()),
            };
            log.put(id, &row);
            self.recorded.insert(id, request.call);
        }
        let message = Request { id, answered_below, operation: Some(request.operation.clone()) };
        request.was_sent |= stream.send(ClientMessage { kind: Some(Kind::Request(message)) }).is_ok();
    }
}

fn change_of(operation: &Operation) -> Option<&Change> {
    if let Operation::Mutation(mutation) = operation { mutation.change.as_ref() } else { None }
}

/// Whether a successor must repeat the mutation. It learns of write leases and deferred changes from other rows.
fn is_handed_over(mutation: &Mutation) -> bool {
    !matches!(
        mutation.change,
        Some(Change::EndWrites(_) | Change::Outdate(_) | Change::Unlinks(_) | Change::Creations(_))
    )
}

fn tells_of_names(operation: &Operation) -> bool {
    match operation {
        Operation::SetLock(_)
        | Operation::TestLock(_)
        | Operation::GetUsage(_)
        | Operation::GetFreeing(_)
        | Operation::Entrust(_)
        | Operation::Reserve(_) => false,
        _ => !matches!(
            change_of(operation),
            Some(Change::Unlinks(_) | Change::Creations(_) | Change::EndWrites(_))
        ),
    }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::Create;
    use rustix::io::Errno;

    use super::*;

    /// How many mutations a successor would find, after a call's create has had this answer.
    fn recorded_after(errno: Errno) -> usize {
        let folder = tempfile::tempdir().unwrap();
        let mut log = HandoverLog::new(folder.path().join("trail"));
        let mut session = Session::new(0);
        let (stream, _sent) = mpsc::unbounded_channel();
        session.attach(stream, &mut log);

        let change = Some(Change::Create(Create::default()));
        let mutation = Some(Mutation { change, ..Mutation::default() });
        let row = MutationRow { call: 7, mutation, ..MutationRow::default() };
        session.repeat(1, row, oneshot::channel().0);
        session.transmit(1, &mut log);
        session.answer(Reply { id: 1, errno: errno.raw_os_error(), ..Reply::default() }, &mut log);
        log.all::<MutationRow>().unwrap().len()
    }

    #[test]
    fn a_refusal_for_want_of_room_is_not_handed_over_as_a_calls_outcome() {
        assert_eq!(recorded_after(Errno::EXIST), 1);
        assert_eq!(recorded_after(Errno::NOSPC), 0);
        assert_eq!(recorded_after(Errno::DQUOT), 0);
    }
}
