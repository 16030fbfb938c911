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

use super::requests::Next;
use super::{Call, Coordinator, Output};
use crate::jobs::Job;
use crate::state::{LOST_WRITER, Result};
use crate::store::keys;

/// For this long after two clients wanted a file, its writers share it.
const CONTENTION: Duration = Duration::from_secs(1);
const FAILURE_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Gate {
    line: VecDeque<Call>,
    busy: bool,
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
        self.gates.get(&inode).is_some_and(|gate| gate.busy)
    }

    pub fn job_done(&mut self, inode: u64) {
        self.gates.entry(inode).and_modify(|gate| gate.busy = false);
    }

    pub fn proposal_done(&mut self, origin: (u64, u64)) -> Option<u64> {
        self.proposals.remove(&origin).inspect(|inode| self.job_done(*inode))
    }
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
        if inode.writers.contains(&call.session) {
            self.let_through(call, &inode)
        } else {
            Ok(Next::Gate(number))
        }
    }

    pub(super) fn enter_gate(&mut self, inode: u64, call: Call) {
        self.gates.gates.entry(inode).or_default().line.push_back(call);
        if let Err(error) = self.advance_gate(inode) {
            tracing::error!(%error, "cannot read the store");
            self.fail_gate(inode);
        }
    }

    pub(super) fn fail_gate(&mut self, inode: u64) {
        let paused = Gate { paused_until: Some(self.now + FAILURE_PAUSE), ..Gate::default() };
        for call in self.gates.gates.insert(inode, paused).unwrap_or_default().line {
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
            _ if gate.busy => true,
            Some(inode) => self.move_line(&mut gate, inode),
            None => {
                gate.line.drain(..).for_each(|call| self.route(call, Err(Errno::STALE.into())));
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
        while let Some(call) = gate.line.pop_front() {
            if !self.sessions.contains_key(&call.session) {
                continue;
            }
            if inode.writers.iter().any(|writer| *writer != call.session) {
                self.gates.contended.insert(inode.number, self.now);
                if inode.exclusive || !can_share(&call) {
                    self.recall(&inode);
                    gate.line.push_front(call);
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
