//! Calls that take effect once, though the kernel makes them again to each successor.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem::{Discriminant, discriminant};

use cpfs_layout::InodeNumber;
use cpfs_proto::Reply;
use cpfs_proto::mutation::Change;
use futures::future::BoxFuture;

use crate::current_call::CallNumber;
use crate::failure::Fallible;

/// A predecessor's mutation, which is being sent again under its old number.
pub struct RepeatedMutation {
    pub call: CallNumber,
    pub kind: Discriminant<Change>,
    pub reply: BoxFuture<'static, Fallible<Reply>>,
}

/// The server's answer to a repeated mutation.
struct Outcome {
    kind: Discriminant<Change>,
    reply: Fallible<Reply>,
}

/// What a predecessor had done for the calls that it may not have answered.
#[derive(Default)]
pub struct InterruptedCalls {
    /// The mutations whose replies nobody waits for yet.
    repeated: Vec<RepeatedMutation>,
    /// Each call's outcomes, in the order that it made the mutations.
    outcomes: BTreeMap<CallNumber, VecDeque<Outcome>>,
    /// The number of the handle that each call opened.
    opened: BTreeMap<CallNumber, u64>,
    /// The calls that have not come again yet.
    awaited: BTreeSet<CallNumber>,
}

impl InterruptedCalls {
    pub fn expect(&mut self, call: CallNumber) {
        self.awaited.insert(call);
    }

    pub fn note_open(&mut self, call: CallNumber, handle: u64) {
        if !call.is_background() {
            self.opened.insert(call, handle);
        }
    }

    pub fn note_repeated(&mut self, mutation: RepeatedMutation) {
        self.expect(mutation.call);
        self.repeated.push(mutation);
    }

    pub fn take_repeated(&mut self) -> Vec<RepeatedMutation> {
        std::mem::take(&mut self.repeated)
    }

    /// Keeps a repeated mutation's reply for its call, unless the call would have sent it again.
    pub fn keep_outcome(&mut self, call: CallNumber, kind: Discriminant<Change>, reply: Fallible<Reply>) {
        if !reply.as_ref().is_err_and(|failure| failure.may_be_resent()) {
            self.outcomes.entry(call).or_default().push_back(Outcome { kind, reply });
        }
    }

    /// Whether a predecessor may have carried out a call.
    pub fn has_begun(&self, call: CallNumber) -> bool {
        self.awaited.contains(&call) || self.opened.contains_key(&call)
    }

    pub fn note_arrival(&mut self, call: CallNumber) {
        self.awaited.remove(&call);
    }

    /// Whether a predecessor made a mutation for this call.
    pub fn has_mutated(&self, call: CallNumber) -> bool {
        self.outcomes.contains_key(&call)
    }

    /// The reply that a change has had already. It is matched by kind, since a change that names the present time
    /// is not the same twice.
    pub fn take_outcome(&mut self, call: CallNumber, change: &Change) -> Option<Fallible<Reply>> {
        let outcomes = self.outcomes.get_mut(&call)?;
        outcomes.pop_front_if(|outcome| outcome.kind == discriminant(change)).map(|outcome| outcome.reply)
    }

    pub fn take_opened(&mut self, call: CallNumber) -> Option<u64> {
        self.opened.remove(&call)
    }

    /// Forgets a call that has been answered. Returns the references in the replies that it did not take.
    pub fn finish(&mut self, call: CallNumber) -> Vec<InodeNumber> {
        let mut unused = Vec::new();
        for outcome in self.outcomes.remove(&call).into_iter().flatten() {
            if let Ok(reply) = outcome.reply {
                unused.extend(reply.spares().chain(reply.handed_out()));
            }
        }
        unused
    }

    /// Stops waiting for the calls that have not come again, and returns them.
    pub fn give_up(&mut self) -> BTreeSet<CallNumber> {
        self.opened.clear();
        std::mem::take(&mut self.awaited)
    }
}
