//! Keeps each session attached to whichever server of its shard is active, and acts on what it says.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::levels;
use cpfs_net::{GRPC_MESSAGE_BYTES, MetaEndpoints};
use cpfs_proto::client_message::Kind as Said;
use cpfs_proto::metadata_client::MetadataClient;
use cpfs_proto::server_message::Kind as Heard;
use cpfs_proto::{
    ClientMessage, HeldInode, Hello, Levels, OpenSessionRequest, QueryAnswer, ServerMessage, SessionId,
    ShardAddresses,
};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status, Streaming};

use crate::Client;
use crate::cache::Node;
use crate::session::{ROOT_SHARD, home_of};

const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// After this many keep-alives with no answer, another server is tried.
const UNANSWERED_KEEP_ALIVES: u32 = 3;
const HELLO_ITEMS: usize = 8192;
const ROUND: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(20);

/// Those of one shard, for as long as a task keeps a session with them.
pub(crate) struct Servers {
    pub addresses: Vec<String>,
    pub endpoints: MetaEndpoints,
}

struct Attachment {
    outgoing: mpsc::UnboundedSender<ClientMessage>,
    incoming: Streaming<ServerMessage>,
    /// Taken before Hello was sent. Keep-alives carry the milliseconds since.
    began: Instant,
}

pub(crate) async fn open_session(
    meta: &MetaEndpoints,
    shard: u8,
    volume: &str,
    levels: Levels,
    patience: Duration,
) -> Result<SessionId, Status> {
    meta.call(patience, |channel| async move {
        let request =
            OpenSessionRequest { volume: volume.to_owned(), shard: shard.into(), levels: Some(levels) };
        Ok(MetadataClient::new(channel).open_session(request).await?.into_inner())
    })
    .await
}

/// Each is within the limit on a message.
fn in_parts(mut hello: Hello) -> Vec<Hello> {
    let mut parts = Vec::new();
    while hello.inodes.len().max(hello.locks.len()) > HELLO_ITEMS {
        let inodes = hello.inodes.split_off(hello.inodes.len().saturating_sub(HELLO_ITEMS));
        let locks = hello.locks.split_off(hello.locks.len().saturating_sub(HELLO_ITEMS));
        parts.push(Hello { inodes, locks, goes_on: true, ..Hello::default() });
    }
    parts.push(hello);
    parts
}

impl Client {
    pub(crate) async fn stay_attached(self: Arc<Self>, shard: u8) {
        let is_over = loop {
            let Some(meta) = self.servers.lock().get(&shard).map(|servers| servers.endpoints.clone()) else {
                return;
            };
            let status = match self.attach(shard, &meta).await {
                Ok(attachment) => self.converse(shard, &meta, attachment).await,
                Err(status) => status,
            };
            let is_closing = {
                let mut state = self.state.lock();
                state.session.link(shard).detach();
                state.deferred.distrust();
                state.session.is_closing
            };
            match status.code() {
                Code::FailedPrecondition if is_closing => break false,
                Code::FailedPrecondition => {
                    tracing::warn!(shard, "the session has ended; its locks and unsent writes are lost");
                    self.lose_session(shard);
                }
                Code::NotFound | Code::PermissionDenied if shard == ROOT_SHARD => {
                    tracing::error!("the volume is gone: {}", status.message());
                    break true;
                }
                // It has not heard of the volume yet.
                Code::NotFound | Code::PermissionDenied => sleep(5 * PAUSE).await,
                Code::ResourceExhausted => {
                    tracing::warn!(shard, "the metadata service refuses the session: {}", status.message());
                    sleep(KEEP_ALIVE_INTERVAL).await;
                }
                _ => tracing::info!(shard, "reconnecting to the metadata service: {}", status.message()),
            }
            sleep(PAUSE).await;
        };
        self.servers.lock().remove(&shard);
        if is_over || self.servers.lock().is_empty() {
            self.state.lock().session.die();
            self.renewed.notify_waiters();
            self.stopped.cancel();
        }
    }

    /// New directories go to any shard, so there is a session with each from the start.
    fn learn_shards(self: &Arc<Self>, shards: Vec<ShardAddresses>) {
        let mut known = self.servers.lock();
        for (shard, ShardAddresses { addresses }) in (1..=u8::MAX).zip(shards) {
            if known.get(&shard).is_none_or(|servers| servers.addresses != addresses)
                && let Ok(endpoints) = MetaEndpoints::new(&self.host, &addresses)
                && known.insert(shard, Servers { addresses, endpoints }).is_none()
            {
                self.spawn(self.clone().stay_attached(shard));
            }
        }
    }

    async fn attach(&self, shard: u8, meta: &MetaEndpoints) -> Result<Attachment, Status> {
        if self.state.lock().session.link(shard).id == 0 {
            let opened = open_session(meta, shard, &self.options.volume, self.host.levels(), ROUND).await?;
            if (&opened.cluster, opened.root) != (&self.cluster, self.root) {
                return Err(Status::not_found("another volume has taken its name; mount again"));
            }
            self.state.lock().session.link(shard).id = opened.session;
        }
        (meta.clone().impatient())
            .call(ROUND, |channel| async move {
                let (outgoing, stream) = mpsc::unbounded_channel();
                let began = Instant::now();
                for part in in_parts(self.hello(shard)) {
                    outgoing.send(ClientMessage { kind: Some(Said::Hello(part)) }).ok();
                }
                let mut client = MetadataClient::new(channel).max_decoding_message_size(GRPC_MESSAGE_BYTES);
                let incoming = client.attach(UnboundedReceiverStream::new(stream)).await?.into_inner();
                Ok(Attachment { outgoing, incoming, began })
            })
            .await
    }

    fn hello(&self, shard: u8) -> Hello {
        let mut state = self.state.lock();
        state.session.hellos += 1;
        let link = state.session.link(shard);
        let session = link.id;
        let resuming = link.is_resuming;
        let held = |inode: u64, node: &Node| {
            let of_part =
                || node.part(shard).map(|part| part.names.as_ref().map_or(0, |_| part.inode.version));
            let version = if home_of(inode) == shard { node.leased_version() } else { of_part()? };
            Some(HeldInode { inode, version })
        };
        let locks = state.nodes.values().flat_map(|node| node.held_locks());
        let present = state.nodes.iter().filter(|(_, node)| !node.is_gone);
        Hello {
            cluster: self.cluster.clone(),
            shard: shard.into(),
            session,
            resuming,
            inodes: present.filter_map(|(inode, node)| held(*inode, node)).collect(),
            locks: locks.filter(|lock| home_of(lock.inode) == shard).collect(),
            reserved_bytes: if shard == ROOT_SHARD { state.quota.reserved_bytes } else { 0 },
            number: state.session.hellos,
            claim: if shard == ROOT_SHARD { state.deferred.claimed_by(session) } else { 0 },
            goes_on: false,
            levels: Some(self.host.levels()),
        }
    }

    /// Returns why the stream ended.
    async fn converse(
        self: &Arc<Self>,
        shard: u8,
        meta: &MetaEndpoints,
        Attachment { outgoing, mut incoming, began }: Attachment,
    ) -> Status {
        let (duties, in_order) = mpsc::unbounded_channel();
        self.spawn(self.clone().acknowledge(in_order, outgoing.clone()));
        let mut keep_alive = interval(KEEP_ALIVE_INTERVAL);
        let mut unanswered = 0;
        let mut lease = Duration::ZERO;
        keep_alive.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let message = tokio::select! {
                message = incoming.message() => message,
                _ = keep_alive.tick() => {
                    unanswered += 1;
                    if unanswered > UNANSWERED_KEEP_ALIVES {
                        meta.move_on();
                        return Status::unavailable("the server has fallen silent");
                    }
                    self.state.lock().session.link(shard).send(Said::KeepAlive(began.elapsed().as_millis() as u64));
                    continue;
                }
            };
            let ServerMessage { sequence, kind } = match message {
                Ok(Some(message)) => message,
                Ok(None) => return Status::unavailable("the server is no longer active"),
                Err(status) => return status,
            };
            let mut state = self.state.lock();
            state.session.link(shard).seen = sequence;
            match kind {
                Some(Heard::Reply(reply)) => state.take_reply(shard, reply, &*self.kernel),
                Some(Heard::Welcome(welcome)) => {
                    lease = Duration::from_millis(welcome.lease_ms.min(u32::MAX.into()));
                    if shard == ROOT_SHARD {
                        state.level = welcome.level.max(levels::FIRST);
                    }
                    state.take_welcome(shard, &welcome, &*self.kernel);
                    state.inheritance.queries.retain(|query| home_of(query.inode) != shard);
                    self.record_session(&mut state, shard);
                    state.session.attach(shard, outgoing.clone());
                    state.session.link(shard).renew(began + lease);
                    self.renewed.notify_waiters();
                }
                Some(Heard::Alive(sent_ms)) => {
                    unanswered = 0;
                    state
                        .session
                        .link(shard)
                        .renew(began + Duration::from_millis(sent_ms).min(began.elapsed()) + lease);
                    self.renewed.notify_waiters();
                }
                Some(Heard::Invalidate(message)) => {
                    duties.send(self.invalidate(&mut state, shard, message)).ok();
                }
                Some(Heard::Recall(inode)) if inode == state.deferred.claimed() => {
                    self.yield_claim(&mut state)
                }
                Some(Heard::Recall(inode)) => self.heed_recall(&mut state, inode),
                Some(Heard::Query(query)) if state.inheritance.has_lease(query.inode) => {
                    state.inheritance.queries.push(query);
                }
                Some(Heard::Query(query)) => {
                    let written = state.nodes.get(&query.inode).and_then(|node| node.written());
                    state.session.link(shard).send(Said::Answer(QueryAnswer { id: query.id, written }));
                }
                Some(Heard::Map(map)) => {
                    state.level = map.level.max(levels::FIRST);
                    map.groups.iter().for_each(|group| self.links.learn(group));
                    if !state.session.is_closing {
                        self.learn_shards(map.shards);
                    }
                }
                None => {}
            }
        }
    }

    fn lose_session(self: &Arc<Self>, shard: u8) {
        let mut state = self.state.lock();
        state.session.end(shard);
        if shard == ROOT_SHARD {
            state.quota.forfeit();
            self.end_claim(&mut state);
        }
        state.lose_locks(shard);
        for inode in state.nodes.keys().copied().collect::<Vec<_>>() {
            state.end_lease_on(shard, inode, &*self.kernel);
        }
        for inode in state.inodes_on(shard) {
            state.doubt_layout(inode);
            // The session may have ended with a restore, to before some splits.
            state.forget_parts(inode);
            if state.writing.contains(&inode) {
                state.lose_write_lease(inode);
                self.give_up_lease(&mut state, inode);
            }
        }
    }
}
