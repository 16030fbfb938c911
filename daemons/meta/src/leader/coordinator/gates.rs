//! The line for a file: requests that must first have writers recalled, or a job finished.
//!
//! Requests pass one at a time and in order, so a stream of writers cannot starve a reader.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{Inode, Mutation};
use rustix::io::Errno;
use tokio::sync::oneshot;

use super::requests::Next;
use super::work::Job;
use super::{Call, Coordinator, Output};
use crate::replicated::state::{LOST_WRITER, Result};
use crate::replicated::store::keys;

/// For this long after two clients wanted a file, its writers share it.
const CONTENTION: Duration = Duration::from_secs(1);
const FAILURE_PAUSE: Duration = Duration::from_secs(10);

enum Waiter {
    Call(Call),
    /// This server itself, which wants the file to have no writer for a while. It is told whether it had one.
    Hold {
        ticket: u64,
        granted: oneshot::Sender<bool>,
        has_recalled: bool,
    },
}

#[derive(Default)]
struct Gate {
    line: VecDeque<Waiter>,
    busy: bool,
    /// The ticket of the hold that has been granted.
    holder: Option<u64>,
    /// Set when a job fails. Only a new request tries it again sooner.
    paused_until: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Gates {
    gates: BTreeMap<u64, Gate>,
    /// The gate that each session and request keeps busy.
    proposals: BTreeMap<(u64, u64), u64>,
    contended: BTreeMap<u64, Instant>,
}

impl Gates {
    pub fn on(inodes: impl Iterator<Item = u64>) -> Self {
        Self { gates: inodes.map(|inode| (inode, Gate::default())).collect(), ..Self::default() }
    }

    pub fn is_busy(&self, inode: u64) -> bool {
        self.gates.get(&inode).is_some_and(|gate| gate.busy || gate.holder.is_some())
    }

    pub fn job_done(&mut self, inode: u64) {
        self.gates.entry(inode).and_modify(|gate| gate.busy = false);
    }

    pub fn proposal_done(&mut self, origin: (u64, u64)) -> Option<u64> {
        self.proposals.remove(&origin).inspect(|inode| self.job_done(*inode))
    }
}

fn calls(line: VecDeque<Waiter>) -> impl Iterator<Item = Call> {
    line.into_iter().filter_map(|waiter| if let Waiter::Call(call) = waiter { Some(call) } else { None })
}

fn mutation_of(call: &Call) -> Option<&Mutation> {
    match &call.request.operation {
        Some(Operation::Mutation(mutation)) => Some(mutation),
        _ => None,
    }
}

/// Whether a request can go ahead beside shared writers.
fn can_share(call: &Call) -> bool {
    mutation_of(call)
        .is_none_or(|mutation| matches!(mutation.change, Some(Change::BeginWrite(begin)) if !begin.exclusive))
}

impl Coordinator {
    pub(super) fn pass_gate(&mut self, call: &Call, number: u64) -> Result<Next> {
        let inode = self.store.rows.read().inode_in(call.volume, number)?;
        // Those in line may be waiting for this very writer, which cannot give way until it is answered.
        let is_writer = inode.writers.contains(&call.session);
        // A hold keeps out only changes.
        let is_held = self.gates.gates.get(&number).is_some_and(|gate| gate.holder.is_some());
        if is_writer
            || (is_held
                && mutation_of(call).is_none()
                && inode.writers.is_empty()
                && inode.clearing.is_none())
        {
            self.let_through(call, &inode)
        } else {
            Ok(Next::Gate(number))
        }
    }

    pub(super) fn enter_gate(&mut self, inode: u64, call: Call) {
        self.gates.gates.entry(inode).or_default().line.push_back(Waiter::Call(call));
        self.stir_gate(inode);
    }

    /// Returns a ticket, which must be released whether or not the hold is granted. A hold only sees to
    /// progress: the commands that are made under it check for themselves that nobody has written.
    pub fn hold(
        &mut self,
        inode: impl Into<cpfs_layout::InodeNumber>,
        granted: oneshot::Sender<bool>,
    ) -> u64 {
        let inode = inode.into().0;
        let ticket = self.next_id();
        self.gates.gates.entry(inode).or_default().line.push_back(Waiter::Hold {
            ticket,
            granted,
            has_recalled: false,
        });
        self.stir_gate(inode);
        ticket
    }

    pub fn release(&mut self, inode: impl Into<cpfs_layout::InodeNumber>, ticket: u64) {
        let inode = inode.into().0;
        if let Some(gate) = self.gates.gates.get_mut(&inode) {
            gate.holder.take_if(|holder| *holder == ticket);
            gate.line.retain(|waiter| !matches!(waiter, Waiter::Hold { ticket: own, .. } if *own == ticket));
        }
        self.stir_gate(inode);
    }

    fn stir_gate(&mut self, inode: u64) {
        if let Err(error) = self.advance_gate(inode) {
            tracing::error!(%error, "cannot read the store");
            self.fail_gate(inode);
        }
    }

    pub(super) fn fail_gate(&mut self, inode: u64) {
        let paused = Gate { paused_until: Some(self.now + FAILURE_PAUSE), ..Gate::default() };
        for call in calls(self.gates.gates.insert(inode, paused).unwrap_or_default().line) {
            let is_stat = matches!(call.request.operation, Some(Operation::GetAttributes(_)));
            self.route(call, if is_stat { Ok(Next::Query(inode)) } else { Err(Errno::IO.into()) });
        }
    }

    /// Also repeats the recalls, in case one overtook the reply that granted its lease.
    pub(super) fn advance_gates(&mut self) -> io::Result<()> {
        self.gates.contended.retain(|_, since| *since + CONTENTION > self.now);
        self.gates
            .gates
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|inode| self.advance_gate(inode))
    }

    pub(super) fn advance_gate(&mut self, number: u64) -> io::Result<()> {
        let rows = self.store.rows.read();
        if !self.gates.gates.contains_key(&number) && rows.get(&keys::volatile(number))?.is_none() {
            return Ok(());
        }
        let inode = rows.get(&keys::inode(number))?;
        drop(rows);
        let mut gate = self.gates.gates.remove(&number).unwrap_or_default();
        let stays = match inode {
            _ if gate.busy || gate.holder.is_some() => true,
            Some(inode) => self.move_line(&mut gate, inode),
            None => {
                calls(std::mem::take(&mut gate.line))
                    .for_each(|call| self.route(call, Err(Errno::STALE.into())));
                false
            }
        };
        if stays {
            self.gates.gates.insert(number, gate);
        }
        Ok(())
    }

    /// Returns whether there is more to do.
    fn move_line(&mut self, gate: &mut Gate, inode: Inode) -> bool {
        if inode.clearing.is_some() || inode.writers == [LOST_WRITER] {
            if !gate.line.is_empty() || gate.paused_until.is_none_or(|until| until < self.now) {
                gate.busy = true;
                let job = if inode.clearing.is_some() { Job::Clear(inode) } else { Job::Recover(inode) };
                self.outputs.push(Output::Run(job));
            }
            return true;
        }
        if inode.writers.contains(&LOST_WRITER) {
            self.recall(&inode);
            return true;
        }
        while let Some(waiter) = gate.line.pop_front() {
            let call = match waiter {
                Waiter::Call(call) => call,
                Waiter::Hold { ticket, granted, has_recalled } if inode.writers.is_empty() => {
                    gate.holder = granted.send(has_recalled).ok().map(|()| ticket);
                    return true;
                }
                Waiter::Hold { ticket, granted, .. } => {
                    self.recall(&inode);
                    gate.line.push_front(Waiter::Hold { ticket, granted, has_recalled: true });
                    return true;
                }
            };
            if !self.sessions.contains_key(&call.session) {
                continue;
            }
            if inode.writers.iter().any(|writer| *writer != call.session) {
                self.gates.contended.insert(inode.number, self.now);
                if inode.exclusive || !can_share(&call) {
                    self.recall(&inode);
                    gate.line.push_front(Waiter::Call(call));
                    return true;
                }
            }
            let next = self.let_through(&call, &inode);
            if matches!(next, Ok(Next::Underway)) {
                self.gates.proposals.insert((call.session, call.request.id), inode.number);
                gate.busy = true;
                return true;
            }
            self.route(call, next);
        }
        false
    }

    fn let_through(&mut self, call: &Call, inode: &Inode) -> Result<Next> {
        let Some(mut mutation) = mutation_of(call).cloned() else { return Ok(Next::Query(inode.number)) };
        if let Some(Change::BeginWrite(begin)) = &mut mutation.change {
            begin.exclusive |= inode.writers.is_empty() && !self.gates.contended.contains_key(&inode.number);
        }
        self.propose(call, mutation)
    }

    fn recall(&mut self, inode: &Inode) {
        inode.writers.iter().for_each(|writer| self.send(*writer, Said::Recall(inode.number)));
    }
}
