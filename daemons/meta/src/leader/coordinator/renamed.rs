// OLD: delete this file
#![allow(dead_code)]

use std::io;

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::command::Kind;
use cpfs_proto::{GroupRoute, Outcome, ServerMessage};
use tokio::sync::oneshot;

use super::{Coordinator, Effect, Job, Order};
use crate::failure::Failure;
use crate::replicated::state::Result;

// OLD: use Effect
pub enum Output {
    Send { session: u64, message: ServerMessage },
    End { session: u64 },
    Propose(Kind),
    Run(Job),
    Route(GroupRoute),
    Serving,
    Transact(Order),
    Drive(u64),
    Split(u64),
    Census,
    Spread,
}

impl Coordinator {
    // OLD: use take_effects and Effect
    pub fn take_outputs(&mut self) -> Vec<Output> {
        let output = |effect| match effect {
            Effect::Send { session, message } => Output::Send { session: session.0, message },
            Effect::End { session } => Output::End { session: session.0 },
            Effect::Propose(command) => Output::Propose(command),
            Effect::Run(job) => Output::Run(job),
            Effect::Route(route) => Output::Route(route),
            Effect::Serving => Output::Serving,
            Effect::Transact(order) => Output::Transact(order),
            Effect::Drive(number) => Output::Drive(number),
            Effect::Split(directory) => Output::Split(directory.0),
            Effect::GatherUsageReports => Output::Census,
            Effect::SendNews => Output::Spread,
        };
        self.take_effects().into_iter().map(output).collect()
    }

    // OLD: use usage_reports_gathered
    pub fn census_taken(&mut self) {
        self.usage_reports_gathered()
    }

    // OLD: use exclude_writers
    pub fn hold(&mut self, inode: impl Into<InodeNumber>, granted: oneshot::Sender<bool>) -> u64 {
        self.exclude_writers(inode, granted)
    }

    // OLD: use admit_writers
    pub fn release(&mut self, inode: impl Into<InodeNumber>, ticket: u64) {
        self.admit_writers(inode, ticket)
    }

    // OLD: use answer_without_transaction
    pub fn conclude(
        &mut self,
        session: impl Into<SessionNumber>,
        request: u64,
        result: Result,
    ) -> io::Result<()> {
        self.answer_without_transaction(session, request, result)
    }

    // OLD: use require_groups_known
    pub fn require_settled(&self) -> std::result::Result<(), Failure> {
        self.require_groups_known()
    }

    // OLD: use when_invalidated
    pub fn when_heard(&mut self, outcome: &Outcome, done: oneshot::Sender<()>) {
        self.when_invalidated(outcome, done)
    }
}
