//! The session with one metadata shard. Each request is sent again on every new stream until it is answered.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cpfs_proto::client_message::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{ClientMessage, MutationRow, Reply, Request};
use tokio::sync::{mpsc, oneshot};

use crate::succession::current_call;
use crate::{Errno, Trail};

/// The errors after which a call may send its mutation again. A successor must not take one for the call's outcome.
pub(crate) const RETRIED_ERRORS: [Errno; 4] = [Errno::AGAIN, Errno::NOBUFS, Errno::NOSPC, Errno::DQUOT];

struct Pending {
    operation: Operation,
    /// The call from the kernel that it is for, or 0.
    call: u64,
    was_sent: bool,
    caller: oneshot::Sender<Reply>,
}

#[derive(Default)]
pub(crate) struct Link {
    shard: u8,
    /// 0 while there is no session.
    pub id: u64,
    /// Whether it has ever been attached.
    pub is_resuming: bool,
    /// The sequence number of the last message on this stream.
    pub seen: u64,
    /// No longer held, though the server has not been told.
    pub forgotten: Vec<u64>,
    stream: Option<mpsc::UnboundedSender<ClientMessage>>,
    lease_until: Option<Instant>,
    pending: BTreeMap<u64, Pending>,
    /// The mutations in the trail, with their calls. The server must keep their outcomes.
    recorded: BTreeMap<u64, u64>,
}

impl Link {
    pub fn new(shard: u8) -> Self {
        Self { shard, ..Self::default() }
    }

    pub fn lease_left(&self) -> Duration {
        self.lease_until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }

    pub fn renew(&mut self, until: Instant) {
        self.lease_until = self.lease_until.max(Some(until));
    }

    pub fn has_calls(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Whether a reply is to come that may tell of names or links, other than that to deferred changes.
    /// A create is not put off by one that tells only of files that it cannot be given.
    pub fn awaits_names(&self, is_create: bool) -> bool {
        self.pending.values().any(|pending| match &pending.operation {
            Operation::SetLock(_)
            | Operation::TestLock(_)
            | Operation::GetUsage(_)
            | Operation::GetFreeing(_)
            | Operation::Entrust(_)
            | Operation::Reserve(_) => false,
            operation => match change_of(operation) {
                Some(Change::Unlinks(_) | Change::Creations(_)) => false,
                Some(Change::EndWrites(_)) => !is_create,
                _ => true,
            },
        })
    }

    /// Returns whether there was a stream to send it on.
    pub fn send(&self, kind: Kind) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.send(ClientMessage { kind: Some(kind) }).is_ok())
    }

    pub fn attach(&mut self, stream: mpsc::UnboundedSender<ClientMessage>, trail: &mut Trail) {
        self.stream = Some(stream);
        self.is_resuming = true;
        self.pending.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.transmit(id, trail));
    }

    pub fn detach(&mut self) {
        self.stream = None;
    }

    /// The server has ended the session. Whether a mutation that it was sent took effect is unknown.
    pub fn end(&mut self, trail: &mut Trail) {
        self.id = 0;
        self.is_resuming = false;
        self.lease_until = None;
        self.finish_call(0, trail);
        self.pending
            .retain(|_, pending| !(pending.was_sent && matches!(pending.operation, Operation::Mutation(_))));
    }

    pub fn drop_calls(&mut self) {
        self.pending.clear();
    }

    pub fn answer(&mut self, reply: Reply, trail: &mut Trail) {
        if let Some(pending) = self.pending.remove(&reply.id) {
            if pending.call == 0 || RETRIED_ERRORS.map(Errno::raw_os_error).contains(&reply.errno) {
                self.recorded.remove(&reply.id);
                trail.remove::<MutationRow>(reply.id);
            }
            pending.caller.send(reply).ok();
        }
    }

    pub fn finish_call(&mut self, call: u64, trail: &mut Trail) {
        // One whose caller was killed goes on alone.
        for (id, _) in self.recorded.extract_if(.., |_, its_call| *its_call == call) {
            trail.remove::<MutationRow>(id);
            self.pending.entry(id).and_modify(|pending| pending.call = 0);
        }
    }

    /// Takes up a predecessor's mutation. If its session has ended, whether it took effect is unknown.
    pub fn repeat(&mut self, id: u64, row: MutationRow, caller: oneshot::Sender<Reply>) {
        self.recorded.insert(id, row.call);
        if row.session == self.id {
            let operation = Operation::Mutation(row.mutation.unwrap_or_default());
            self.pending.insert(id, Pending { operation, call: row.call, was_sent: true, caller });
        }
    }

    pub fn call(&mut self, id: u64, operation: Operation, caller: oneshot::Sender<Reply>, trail: &mut Trail) {
        // A lease is of use only to the process that asked for it.
        let call =
            if matches!(change_of(&operation), Some(Change::BeginWrite(_))) { 0 } else { current_call() };
        self.pending.insert(id, Pending { operation, call, was_sent: false, caller });
        self.transmit(id, trail);
    }

    fn transmit(&mut self, id: u64, trail: &mut Trail) {
        let answered_below = self
            .pending
            .keys()
            .take(1)
            .chain(self.recorded.keys().take(1))
            .fold(id, |least, id| least.min(*id));
        if let Some((stream, pending)) = self.stream.as_ref().zip(self.pending.get_mut(&id)) {
            if let Operation::Mutation(mutation) = &pending.operation
                && trail.is_kept()
                && !matches!(
                    mutation.change,
                    Some(
                        Change::EndWrites(_) | Change::Outdate(_) | Change::Unlinks(_) | Change::Creations(_)
                    )
                )
            {
                let shard = self.shard.into();
                let mutation = Some(mutation.clone());
                trail.put(id, &MutationRow { shard, session: self.id, call: pending.call, mutation });
                self.recorded.insert(id, pending.call);
            }
            let request = Request { id, answered_below, operation: Some(pending.operation.clone()) };
            pending.was_sent |= stream.send(ClientMessage { kind: Some(Kind::Request(request)) }).is_ok();
        }
    }
}

fn change_of(operation: &Operation) -> Option<&Change> {
    if let Operation::Mutation(mutation) = operation { mutation.change.as_ref() } else { None }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::{Create, Mutation};

    use super::*;

    /// How many mutations a successor would find, after a call's create has had this answer.
    fn recorded_after(errno: Errno) -> usize {
        let folder = tempfile::tempdir().unwrap();
        let mut trail = Trail::new(folder.path().join("trail"));
        let mut link = Link::new(0);
        let (stream, _sent) = mpsc::unbounded_channel();
        link.attach(stream, &mut trail);

        let change = Some(Change::Create(Create::default()));
        let mutation = Some(Mutation { change, ..Mutation::default() });
        let row = MutationRow { call: 7, mutation, ..MutationRow::default() };
        link.repeat(1, row, oneshot::channel().0);
        link.transmit(1, &mut trail);
        link.answer(Reply { id: 1, errno: errno.raw_os_error(), ..Reply::default() }, &mut trail);
        trail.all::<MutationRow>().unwrap().len()
    }

    #[test]
    fn a_refusal_for_want_of_room_is_not_handed_over_as_a_calls_outcome() {
        assert_eq!(recorded_after(Errno::EXIST), 1);
        assert_eq!(recorded_after(Errno::NOSPC), 0);
        assert_eq!(recorded_after(Errno::DQUOT), 0);
    }
}
