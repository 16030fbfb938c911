//! One term: feeding events to the coordinator, and carrying out what it decides.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use cpfs_layout::SessionNumber;
use cpfs_net::pki::Identity;
use cpfs_proto::client_message::Kind as FromClient;
use cpfs_proto::{Command, Hello, Outcome, ServerMessage};
use tokio::sync::mpsc::{UnboundedSender, WeakUnboundedSender};

use super::context::LeaderContext;
use super::coordinator::{Coordinator, Effect, Reading};
use super::proposals::Proposer;
use crate::failure::Failure;
use crate::replicated::raft::Raft;

/// The sending end of a session's stream to its client. An error is the stream's last message.
pub type SessionStream = UnboundedSender<Result<ServerMessage, Failure>>;

/// A [`SessionStream`] that does not keep the stream open.
pub type WeakSessionStream = WeakUnboundedSender<Result<ServerMessage, Failure>>;

/// One unbroken time as the active server. Dropping it ends its streams.
pub(super) struct Term {
    raft: Raft,
    /// It has no effects left between events.
    coordinator: Coordinator,
    /// The latest stream of each attached session. Only that one's messages reach the coordinator.
    streams: BTreeMap<SessionNumber, SessionStream>,
    context: LeaderContext,
}

impl Term {
    pub fn new(raft: Raft, coordinator: Coordinator, context: LeaderContext) -> Self {
        Self { raft, coordinator, streams: BTreeMap::new(), context }
    }

    pub fn raft(&self) -> &Raft {
        &self.raft
    }

    pub fn context(&self) -> &LeaderContext {
        &self.context
    }

    pub fn coordinator(&mut self) -> &mut Coordinator {
        &mut self.coordinator
    }

    /// Runs one event at the present time, and carries out the coordinator's effects in order.
    ///
    /// If the store has met trouble, what the coordinator decided may rest on a failed read. The term ends in its
    /// place, and clients ask the next active server.
    pub fn handle<T>(&mut self, event: impl FnOnce(&mut Self) -> T) -> Result<T, Failure> {
        self.coordinator.set_time(Instant::now());
        let result = event(self);
        let effects = self.coordinator.take_effects();
        if self.context.active().store().alarm().check().is_err() {
            self.context.end_term();
            return Err(Failure::no_longer_active());
        }
        for effect in effects {
            self.carry_out(effect);
        }
        Ok(result)
    }

    pub fn applied(&mut self, command: &Command, outcome: &Outcome) {
        // An error leaves the coordinator unsure of itself, and a new one starts from the store.
        if let Err(error) = self.coordinator.applied(command, outcome) {
            tracing::error!(%error, "cannot read the store");
            self.context.end_term();
        }
    }

    pub fn attach(
        &mut self,
        hello: Hello,
        identity: Identity,
        address: Option<SocketAddr>,
        stream: SessionStream,
    ) -> Result<(), Failure> {
        let session = hello.session();
        self.coordinator.attach(hello, identity, address)?;
        self.streams.insert(session, stream);
        Ok(())
    }

    /// See [`super::Active::receive`].
    pub fn receive(
        &mut self,
        session: SessionNumber,
        stream: &WeakSessionStream,
        message: Result<Option<FromClient>, Failure>,
    ) -> Option<u64> {
        let stream = stream.upgrade()?;
        if !self.streams.get(&session)?.same_channel(&stream) {
            return None;
        }
        let handled = match message {
            Ok(Some(message)) => self.coordinator.hear(session, message),
            Ok(None) => Err(Failure::not_active()),
            Err(failure) => Err(failure),
        };
        let Err(failure) = handled else { return self.coordinator.last_sent_to(session) };
        tracing::debug!(%session, %failure, "a session's stream has ended");
        stream.send(Err(failure)).ok();
        self.streams.remove(&session);
        self.coordinator.detach(session);
        None
    }

    fn carry_out(&mut self, effect: Effect) {
        let context = &self.context;
        let runner = context.active().runner();
        match effect {
            Effect::Send { session, message } => {
                if let Some(stream) = self.streams.get(&session) {
                    stream.send(Ok(message)).ok();
                }
            }
            Effect::End { session } => {
                if let Some(stream) = self.streams.remove(&session) {
                    stream.send(Err(Failure::Refused("the session has ended".to_owned()))).ok();
                }
            }
            Effect::Propose(command) => {
                tokio::spawn(self.proposer().commit(command));
            }
            Effect::Run(job) => runner.start_job(context, job, self.proposer()),
            Effect::Transact(order) => runner.begin_transaction(context, order),
            Effect::Drive(number) => runner.drive_transaction(context, number),
            Effect::Split(directory) => runner.split_partition(context, directory),
            Effect::GatherUsageReports => runner.gather_usage_reports(context),
            Effect::SendNews => context.shard_links().announce_news(),
            Effect::Route(route) => context.data_links().learn(&route),
            Effect::ReadAhead(reading) => context.spawn(|context| read_ahead(context, reading)),
            Effect::Serving => context.peers().mark_serving(),
        }
    }

    fn proposer(&self) -> Proposer {
        Proposer::new(self.raft.clone(), self.context.term_ended().clone())
    }
}

async fn read_ahead(context: LeaderContext, reading: Reading) {
    let wanted = reading.clone();
    context
        .active()
        .store()
        .read_ahead(context.host(), move |rows| Coordinator::read_ahead(rows, &wanted))
        .await;
    // A later term's coordinator has not set this work aside.
    if !context.has_term_ended() {
        context.with_coordinator(|coordinator| coordinator.resume(reading)).ok();
    }
}
