//! Keeps the session attached to whichever metadata server is active, and acts on what it says.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_net::{GRPC_MESSAGE_BYTES, MetaEndpoints};
use cpfs_proto::client_message::Kind as Said;
use cpfs_proto::metadata_client::MetadataClient;
use cpfs_proto::server_message::Kind as Heard;
use cpfs_proto::{
    ClientMessage, HeldInode, Hello, OpenSessionRequest, QueryAnswer, ServerMessage, SessionId,
};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status, Streaming};

use crate::Client;
use crate::cache::Node;

const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// After this many keep-alives with no answer, another server is tried.
const UNANSWERED_KEEP_ALIVES: u32 = 3;
const ROUND: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(20);

struct Attachment {
    outgoing: mpsc::UnboundedSender<ClientMessage>,
    incoming: Streaming<ServerMessage>,
    /// Taken before Hello was sent. Keep-alives carry the milliseconds since.
    began: Instant,
}

pub(crate) async fn open_session(
    meta: &MetaEndpoints,
    volume: &str,
    patience: Duration,
) -> Result<SessionId, Status> {
    meta.call(patience, |channel| async move {
        let request = OpenSessionRequest { volume: volume.to_owned() };
        Ok(MetadataClient::new(channel).open_session(request).await?.into_inner())
    })
    .await
}

impl Client {
    pub(crate) async fn stay_attached(self: Arc<Self>) {
        loop {
            let status = match self.attach().await {
                Ok(attachment) => self.converse(attachment).await,
                Err(status) => status,
            };
            self.state.lock().session.detach();
            match status.code() {
                Code::FailedPrecondition if self.state.lock().session.is_closing => break,
                Code::FailedPrecondition => {
                    tracing::warn!("the session has ended; its locks and unsent writes are lost");
                    self.lose_session();
                }
                Code::NotFound | Code::PermissionDenied => {
                    tracing::error!("the volume is gone: {}", status.message());
                    break;
                }
                _ => tracing::info!("reconnecting to the metadata service: {}", status.message()),
            }
            sleep(PAUSE).await;
        }
        self.state.lock().session.die();
        self.renewed.notify_waiters();
        self.stopped.cancel();
    }

    async fn attach(&self) -> Result<Attachment, Status> {
        if self.state.lock().session.id == 0 {
            let opened = open_session(&self.meta, &self.options.volume, ROUND).await?;
            if (&opened.cluster, opened.root) != (&self.cluster, self.root) {
                return Err(Status::not_found("another volume has taken its name; mount again"));
            }
            self.state.lock().session.id = opened.session;
        }
        (self.meta.clone().impatient())
            .call(ROUND, |channel| async move {
                let ((outgoing, stream), began) = (mpsc::unbounded_channel(), Instant::now());
                outgoing.send(ClientMessage { kind: Some(Said::Hello(self.hello())) }).ok();
                let mut client = MetadataClient::new(channel).max_decoding_message_size(GRPC_MESSAGE_BYTES);
                let incoming = client.attach(UnboundedReceiverStream::new(stream)).await?.into_inner();
                Ok(Attachment { outgoing, incoming, began })
            })
            .await
    }

    fn hello(&self) -> Hello {
        let mut state = self.state.lock();
        state.session.hellos += 1;
        let held = |(inode, node): (&u64, &Node)| HeldInode { inode: *inode, version: node.leased_version() };
        Hello {
            cluster: self.cluster.clone(),
            session: state.session.id,
            resuming: state.session.is_resuming,
            inodes: state.nodes.iter().filter(|(_, node)| !node.is_gone).map(held).collect(),
            locks: state.nodes.values().flat_map(Node::held_locks).collect(),
            reserved_bytes: state.quota.reserved_bytes,
            number: state.session.hellos,
        }
    }

    /// Returns why the stream ended.
    async fn converse(self: &Arc<Self>, Attachment { outgoing, mut incoming, began }: Attachment) -> Status {
        let (duties, in_order) = mpsc::unbounded_channel();
        self.spawn(self.clone().acknowledge(in_order, outgoing.clone()));
        let (mut keep_alive, mut unanswered, mut lease) = (interval(KEEP_ALIVE_INTERVAL), 0, Duration::ZERO);
        keep_alive.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let message = tokio::select! {
                message = incoming.message() => message,
                _ = keep_alive.tick() => {
                    unanswered += 1;
                    if unanswered > UNANSWERED_KEEP_ALIVES {
                        self.meta.move_on();
                        return Status::unavailable("the server has fallen silent");
                    }
                    self.state.lock().session.send(Said::KeepAlive(began.elapsed().as_millis() as u64));
                    continue;
                }
            };
            let ServerMessage { sequence, kind } = match message {
                Ok(Some(message)) => message,
                Ok(None) => return Status::unavailable("the server is no longer active"),
                Err(status) => return status,
            };
            let mut state = self.state.lock();
            state.session.seen = sequence;
            match kind {
                Some(Heard::Reply(reply)) => state.take_reply(reply, &*self.kernel),
                Some(Heard::Welcome(welcome)) => {
                    lease = Duration::from_millis(welcome.lease_ms.min(u32::MAX.into()));
                    state.take_welcome(&welcome, &*self.kernel);
                    state.session.attach(outgoing.clone());
                    state.session.renew(began + lease);
                    self.renewed.notify_waiters();
                }
                Some(Heard::Alive(sent_ms)) => {
                    unanswered = 0;
                    state.session.renew(began + Duration::from_millis(sent_ms).min(began.elapsed()) + lease);
                    self.renewed.notify_waiters();
                }
                Some(Heard::Invalidate(message)) => {
                    duties.send(self.invalidate(&mut state, message)).ok();
                }
                Some(Heard::Recall(inode)) => self.give_up_lease(&mut state, inode),
                Some(Heard::Query(query)) => {
                    let written = state.nodes.get(&query.inode).and_then(Node::written);
                    state.session.send(Said::Answer(QueryAnswer { id: query.id, written }));
                }
                Some(Heard::Map(map)) => map.groups.iter().for_each(|group| self.links.learn(group)),
                None => {}
            }
        }
    }

    fn lose_session(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.session.end();
        state.quota.forfeit();
        state.lose_locks();
        for inode in state.nodes.keys().copied().collect::<Vec<_>>() {
            state.end_read_lease(inode, &*self.kernel);
        }
        for inode in state.writing.clone() {
            state.lose_write_lease(inode);
            self.give_up_lease(&mut state, inode);
        }
    }
}
