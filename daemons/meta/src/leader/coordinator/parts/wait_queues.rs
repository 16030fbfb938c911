//! The wait queue of each file: those who must first have its writers recalled, or a job on it finished.
//!
//! Waiters pass one at a time and in order, so a stream of writers cannot starve a reader. A waiter is a client's
//! call, or an *exclusion*: this server's own wish that the file have no writer for a while.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::Inode;
use cpfs_proto::mutation::Change;
use tokio::sync::oneshot;
use tracing::debug;

use super::call::{Call, RequestId};
use crate::replicated::state::writers::{self, Writer};

/// For this long after two clients wanted a file, its writers share it.
const CONTENTION: Duration = Duration::from_secs(1);
/// How long a job that has failed is left alone, unless somebody waits for it.
const FAILURE_PAUSE: Duration = Duration::from_secs(10);

/// One entry of a wait queue.
enum Waiter {
    Call(Call),
    /// When the exclusion is granted, `granted` is told whether a writer had to be recalled for it.
    Exclusion {
        ticket: u64,
        granted: oneshot::Sender<bool>,
        has_recalled: bool,
    },
}

/// What a file's wait queue needs next.
pub enum Step {
    /// Run the job that zeroes the file's `clearing`. The queue is busy until that is done.
    Clear,
    /// Run the job that fences the lost writer and recovers the file. The queue is busy until that is done.
    Recover,
    /// Recall the file's write leases, and wait.
    Recall,
    /// Serve this call, which has left the queue.
    Admit(Call),
    /// Do nothing yet, but keep the queue.
    Wait,
    /// Nobody waits, and the file needs no job. The queue can be dropped.
    Done,
}

/// One file's wait queue.
#[derive(Default)]
pub struct WaitQueue {
    waiters: VecDeque<Waiter>,
    /// A job or an admitted mutation is under way.
    is_busy: bool,
    /// The ticket of the exclusion that has been granted.
    excluded_by: Option<u64>,
    /// Set when a job fails. Only a new waiter has it tried again sooner.
    paused_until: Option<Instant>,
}

impl WaitQueue {
    /// Whether nobody may pass until a job, a mutation or an exclusion has ended.
    pub fn is_blocked(&self) -> bool {
        self.is_busy || self.excluded_by.is_some()
    }

    /// The calls that wait. The exclusions are dropped, from which their tasks learn that they have failed.
    pub fn into_calls(self) -> impl Iterator<Item = Call> {
        self.waiters.into_iter().filter_map(|waiter| match waiter {
            Waiter::Call(call) => Some(call),
            Waiter::Exclusion { .. } => None,
        })
    }
}

/// The wait queues of this shard's files.
#[derive(Default)]
pub struct WaitQueues {
    queues: BTreeMap<InodeNumber, WaitQueue>,
    /// The admitted mutations that have yet to be applied, each with the file whose queue it keeps busy.
    proposals: BTreeMap<RequestId, InodeNumber>,
    /// When each file was last wanted by one client while another was writing it.
    contended: BTreeMap<InodeNumber, Instant>,
}

impl WaitQueues {
    /// Begins with an empty queue for each volatile file, so that the jobs that an earlier leader left are found.
    pub fn new(volatile: impl Iterator<Item = InodeNumber>) -> Self {
        Self { queues: volatile.map(|inode| (inode, WaitQueue::default())).collect(), ..Self::default() }
    }

    pub fn files(&self) -> Vec<InodeNumber> {
        self.queues.keys().copied().collect()
    }

    pub fn has_queue(&self, inode: InodeNumber) -> bool {
        self.queues.contains_key(&inode)
    }

    pub fn is_blocked(&self, inode: InodeNumber) -> bool {
        self.queues.get(&inode).is_some_and(WaitQueue::is_blocked)
    }

    pub fn is_excluded(&self, inode: InodeNumber) -> bool {
        self.queues.get(&inode).is_some_and(|queue| queue.excluded_by.is_some())
    }

    pub fn is_contended(&self, inode: InodeNumber) -> bool {
        self.contended.contains_key(&inode)
    }

    pub fn expire_contention(&mut self, now: Instant) {
        self.contended.retain(|_, since| *since + CONTENTION > now);
    }

    pub fn push_call(&mut self, inode: InodeNumber, call: Call) {
        self.queues.entry(inode).or_default().waiters.push_back(Waiter::Call(call));
    }

    pub fn push_exclusion(&mut self, inode: InodeNumber, ticket: u64, granted: oneshot::Sender<bool>) {
        let waiter = Waiter::Exclusion { ticket, granted, has_recalled: false };
        self.queues.entry(inode).or_default().waiters.push_back(waiter);
    }

    /// Ends an exclusion, whether it has been granted or still waits.
    pub fn end_exclusion(&mut self, inode: InodeNumber, ended: u64) {
        let Some(queue) = self.queues.get_mut(&inode) else { return };
        queue.excluded_by.take_if(|ticket| *ticket == ended);
        queue
            .waiters
            .retain(|waiter| !matches!(waiter, Waiter::Exclusion { ticket, .. } if *ticket == ended));
    }

    pub fn job_done(&mut self, inode: InodeNumber) {
        if let Some(queue) = self.queues.get_mut(&inode) {
            queue.is_busy = false;
        }
    }

    /// Replaces the file's queue with an empty one that pauses. Returns the old one.
    pub fn fail(&mut self, inode: InodeNumber, now: Instant) -> WaitQueue {
        let paused = WaitQueue { paused_until: Some(now + FAILURE_PAUSE), ..WaitQueue::default() };
        self.queues.insert(inode, paused).unwrap_or_default()
    }

    /// Keeps a queue that has been taken out busy until the mutation that it admitted has been applied.
    pub fn await_proposal(&mut self, queue: &mut WaitQueue, inode: InodeNumber, request: RequestId) {
        self.proposals.insert(request, inode);
        queue.is_busy = true;
    }

    /// A mutation has been applied. Returns the file whose queue it kept busy.
    pub fn proposal_done(&mut self, request: RequestId) -> Option<InodeNumber> {
        let inode = self.proposals.remove(&request)?;
        self.job_done(inode);
        Some(inode)
    }

    /// Takes a file's queue out to be advanced. Unless it is then done, it must be put back.
    pub fn take(&mut self, inode: InodeNumber) -> WaitQueue {
        self.queues.remove(&inode).unwrap_or_default()
    }

    pub fn put_back(&mut self, inode: InodeNumber, queue: WaitQueue) {
        let replaced = self.queues.insert(inode, queue);
        debug_assert!(replaced.is_none(), "somebody joined a queue while it was taken out");
    }

    /// Decides what a queue that has been taken out needs next. The calls of sessions that are gone are dropped.
    pub fn next_step(
        &mut self,
        queue: &mut WaitQueue,
        inode: &Inode,
        session_exists: impl Fn(SessionNumber) -> bool,
        now: Instant,
    ) -> Step {
        debug_assert!(!queue.is_blocked(), "waiters pass one at a time");
        if inode.clearing.is_some() || writers::needs_recovery(inode) {
            if queue.waiters.is_empty() && queue.paused_until.is_some_and(|until| now <= until) {
                return Step::Wait;
            }
            queue.is_busy = true;
            return if inode.clearing.is_some() { Step::Clear } else { Step::Recover };
        }
        if writers::has_lost(inode) {
            return Step::Recall;
        }
        while let Some(waiter) = queue.waiters.pop_front() {
            match waiter {
                Waiter::Exclusion { ticket, granted, has_recalled } if inode.writers.is_empty() => {
                    if granted.send(has_recalled).is_ok() {
                        debug!(inode = %inode.number(), ticket, "writers are excluded");
                        queue.excluded_by = Some(ticket);
                    }
                    return Step::Wait;
                }
                Waiter::Exclusion { ticket, granted, .. } => {
                    queue.waiters.push_front(Waiter::Exclusion { ticket, granted, has_recalled: true });
                    return Step::Recall;
                }
                Waiter::Call(call) if !session_exists(call.session) => {}
                Waiter::Call(call) => {
                    if writers::of(inode).any(|writer| writer != Writer::Live(call.session)) {
                        self.contended.insert(inode.number(), now);
                        if inode.exclusive || !can_share(&call) {
                            queue.waiters.push_front(Waiter::Call(call));
                            return Step::Recall;
                        }
                    }
                    return Step::Admit(call);
                }
            }
        }
        Step::Done
    }
}

/// Whether a call can go ahead beside shared writers.
fn can_share(call: &Call) -> bool {
    match call.mutation() {
        None => true,
        Some(mutation) => matches!(mutation.change, Some(Change::BeginWrite(begin)) if !begin.exclusive),
    }
}
