//! Calls that take effect once, though the kernel makes them again to each successor.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem::{Discriminant, discriminant};
use std::ops::Range;
use std::sync::Arc;

use cpfs_proto::mutation::Change;
use cpfs_proto::{Reply, WriteRow};

use crate::{Client, HandleId, Result, State};

tokio::task_local! {
    static CALL: u64;
}

/// The number of the call that this task is answering, or 0.
pub(crate) fn current_call() -> u64 {
    CALL.try_with(|call| *call).unwrap_or(0)
}

type Outcome = (Discriminant<Change>, Result<Reply>);

/// What the predecessor had done for the calls that it may not have answered.
#[derive(Default)]
pub(crate) struct Interrupted {
    pub(super) outcomes: BTreeMap<u64, VecDeque<Outcome>>,
    pub(super) opened: BTreeMap<u64, HandleId>,
    /// They have not come again yet.
    pub(super) awaited: BTreeSet<u64>,
}

impl Interrupted {
    /// Matched by kind, since a change that names the present time is not the same twice.
    pub fn outcome(&mut self, change: &Change) -> Option<Result<Reply>> {
        let outcomes = self.outcomes.get_mut(&current_call())?;
        outcomes.pop_front_if(|(kind, _)| *kind == discriminant(change)).map(|(_, outcome)| outcome)
    }

    pub fn is_repeat(&self) -> bool {
        self.outcomes.contains_key(&current_call())
    }

    pub fn handle(&mut self) -> Option<HandleId> {
        self.opened.remove(&current_call())
    }
}

impl State {
    pub fn earlier_write(&self) -> Option<Range<u64>> {
        self.session.trail.get(current_call()).map(|row: WriteRow| row.start..row.end)
    }

    pub fn record_write(&mut self, &Range { start, end }: &Range<u64>) {
        if let call @ 1.. = current_call() {
            self.session.trail.put(call, &WriteRow { start, end, ..WriteRow::default() });
        }
    }

    /// The file that this call has made or unlinked already.
    pub fn earlier_deferred(&self) -> Option<u64> {
        self.session.trail.get(current_call()).map(|row: WriteRow| row.inode)
    }

    pub fn record_deferred(&mut self, inode: u64) {
        if let call @ 1.. = current_call() {
            self.session.trail.put(call, &WriteRow { inode, ..WriteRow::default() });
        }
    }

    pub fn has_failed_earlier(&self) -> bool {
        self.session.trail.get(current_call()).is_some_and(|row: WriteRow| row.has_failed)
    }

    /// The error is about to be taken from where it was kept, and has yet to reach the caller.
    pub fn record_failure(&mut self) {
        if let call @ 1.. = current_call() {
            self.session.trail.put(call, &WriteRow { has_failed: true, ..WriteRow::default() });
        }
    }

    pub(super) fn finish_call(&mut self, call: u64) {
        self.session.finish_call(call);
        self.session.trail.remove::<WriteRow>(call);
        let unused = self.interrupted.outcomes.remove(&call).into_iter().flatten();
        let handed_out = |reply: Reply| reply.spares.into_iter().chain([reply.handed_out]);
        unused.flat_map(|(_, reply)| reply).flat_map(handed_out).for_each(|inode| self.release(inode, 1));
    }
}

impl Client {
    /// Whether a predecessor may have carried out a call that has now come again.
    pub fn has_begun(&self, call: u64) -> bool {
        let interrupted = &self.state.lock().interrupted;
        interrupted.awaited.contains(&call) || interrupted.opened.contains_key(&call)
    }

    /// Runs `work`, which must end by answering the call. A call's number is not 0, and is used again
    /// only for the same call.
    pub async fn answer_once(self: Arc<Self>, call: u64, work: impl Future<Output = ()>) {
        if !self.keeps_trail {
            return work.await;
        }
        self.state.lock().interrupted.awaited.remove(&call);
        CALL.scope(call, work).await;
        self.state.lock().finish_call(call);
    }
}
