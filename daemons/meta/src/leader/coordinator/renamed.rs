//! The present names of methods that have two.

use std::io;

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::command::Kind;
use cpfs_proto::{GroupRoute, Outcome, ServerMessage};
use tokio::sync::oneshot;

use super::{Coordinator, Job, Order, Output};
use crate::failure::Failure;
use crate::replicated::state::Result;

/// Something that the coordinator has decided, and that its caller must carry out.
#[allow(dead_code)] // NEW
pub enum Effect {
    Send { session: SessionNumber, message: ServerMessage },
    End { session: SessionNumber },
    Propose(Kind),
    Run(Job),
    Route(GroupRoute),
    Serving,
    Transact(Order),
    Drive(u64),
    Split(InodeNumber),
    GatherUsageReports,
    SendNews,
}

#[allow(dead_code)] // NEW
impl Coordinator {
    // OLD: use take_effects and Effect in place of take_outputs and Output
    pub fn take_effects(&mut self) -> Vec<Effect> {
        let effect = |output| match output {
            Output::Send { session, message } => Effect::Send { session: SessionNumber(session), message },
            Output::End { session } => Effect::End { session: SessionNumber(session) },
            Output::Propose(command) => Effect::Propose(command),
            Output::Run(job) => Effect::Run(job),
            Output::Route(route) => Effect::Route(route),
            Output::Serving => Effect::Serving,
            Output::Transact(order) => Effect::Transact(order),
            Output::Drive(number) => Effect::Drive(number),
            Output::Split(directory) => Effect::Split(InodeNumber(directory)),
            Output::Census => Effect::GatherUsageReports,
            Output::Spread => Effect::SendNews,
        };
        self.take_outputs().into_iter().map(effect).collect()
    }

    // OLD: use usage_reports_gathered in place of census_taken
    pub fn usage_reports_gathered(&mut self) {
        self.census_taken()
    }

    // OLD: use set_disagreement in place of the field
    pub fn set_disagreement(&mut self, problem: Option<String>) {
        self.disagreement = problem;
    }

    // OLD: use exclude_writers in place of hold
    pub fn exclude_writers(&mut self, inode: impl Into<InodeNumber>, granted: oneshot::Sender<bool>) -> u64 {
        self.hold(inode, granted)
    }

    // OLD: use admit_writers in place of release
    pub fn admit_writers(&mut self, inode: impl Into<InodeNumber>, ticket: u64) {
        self.release(inode, ticket)
    }

    // OLD: use answer_without_transaction in place of conclude
    pub fn answer_without_transaction(
        &mut self,
        session: impl Into<SessionNumber>,
        request: u64,
        result: Result,
    ) -> io::Result<()> {
        self.conclude(session, request, result)
    }

    // OLD: use require_groups_known in place of require_settled
    pub fn require_groups_known(&self) -> std::result::Result<(), Failure> {
        self.require_settled()
    }

    // OLD: use when_invalidated in place of when_heard
    pub fn when_invalidated(&mut self, outcome: &Outcome, done: oneshot::Sender<()>) {
        self.when_heard(outcome, done)
    }
}
