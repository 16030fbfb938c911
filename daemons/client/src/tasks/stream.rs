//! Acting on what a metadata server says on one stream, and keeping the session's lease alive.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::{InodeNumber, levels};
use cpfs_net::transport::MetaEndpoints;
use cpfs_proto::client_message::Kind as Said;
use cpfs_proto::server_message::Kind as Heard;
use cpfs_proto::{Query, QueryAnswer, ServerMessage, ShardAddresses, Welcome};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};
use tonic::{Status, Streaming};

use super::acknowledge::acknowledge;
use crate::data::flush::heed_recall;
use crate::mount::{Mount, Servers};
use crate::parts::sessions::{Outgoing, ROOT_SHARD};
use crate::state::{Invalidation, State};

pub const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// After this many keep-alives with no answer, another server is tried.
const UNANSWERED_KEEP_ALIVES: u32 = 3;

/// A stream on which a Hello has been sent.
pub struct Attachment {
    pub outgoing: Outgoing,
    pub incoming: Streaming<ServerMessage>,
    /// It was taken before the Hello was sent. Keep-alives carry the milliseconds since.
    pub began: Instant,
}

/// Begins to keep a session with a shard that has just been heard of.
pub type KeepSession = fn(&Arc<Mount>, u8);

/// The client's side of one stream.
struct Stream<'a> {
    mount: &'a Arc<Mount>,
    shard: u8,
    /// Leads to the task that acknowledges them.
    invalidations: mpsc::UnboundedSender<Invalidation>,
    outgoing: Outgoing,
    began: Instant,
    /// How long the server keeps the session after it has heard from it. The Welcome says.
    lease: Duration,
    unanswered_keep_alives: u32,
    keep_session: KeepSession,
}

/// Runs until the stream ends, and returns why it did.
pub async fn serve(
    mount: &Arc<Mount>,
    shard: u8,
    meta: &MetaEndpoints,
    Attachment { outgoing, mut incoming, began }: Attachment,
    keep_session: KeepSession,
) -> Status {
    let (invalidations, to_acknowledge) = mpsc::unbounded_channel();
    mount.spawn(acknowledge(mount.clone(), to_acknowledge, outgoing.clone()));
    let mut stream = Stream {
        mount,
        shard,
        invalidations,
        outgoing,
        began,
        lease: Duration::ZERO,
        unanswered_keep_alives: 0,
        keep_session,
    };
    let mut keep_alive = interval(KEEP_ALIVE_INTERVAL);
    keep_alive.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            message = incoming.message() => match message {
                Ok(Some(message)) => stream.hear(message),
                Ok(None) => return Status::unavailable("the server is no longer active"),
                Err(status) => return status,
            },
            _ = keep_alive.tick() => {
                stream.unanswered_keep_alives += 1;
                if stream.unanswered_keep_alives > UNANSWERED_KEEP_ALIVES {
                    meta.move_on();
                    return Status::unavailable("the server has fallen silent");
                }
                stream.send_keep_alive();
            }
        }
    }
}

impl Stream<'_> {
    fn send_keep_alive(&self) {
        self.mount
            .state()
            .sessions
            .on(self.shard)
            .send(Said::KeepAlive(self.began.elapsed().as_millis() as u64));
    }

    /// Applies one message whole, under the state mutex.
    fn hear(&mut self, ServerMessage { sequence, kind }: ServerMessage) {
        let mount = self.mount;
        let mut state = mount.state();
        state.sessions.on(self.shard).note_seen(sequence);
        match kind {
            Some(Heard::Reply(reply)) => state.take_reply(self.shard, reply),
            Some(Heard::Welcome(welcome)) => self.take_welcome(&mut state, &welcome),
            Some(Heard::Alive(sent_ms)) => {
                self.unanswered_keep_alives = 0;
                self.renew(&mut state, Duration::from_millis(sent_ms).min(self.began.elapsed()));
            }
            Some(Heard::Invalidate(message)) => {
                self.invalidations.send(state.invalidate(self.shard, message)).ok();
            }
            Some(Heard::Recall(inode)) => {
                let inode = InodeNumber(inode);
                if state.deferred.delegated() == Some(inode) {
                    tracing::debug!(directory = %inode, "a delegation is recalled");
                    state.recall_delegation();
                } else {
                    heed_recall(mount, &mut state, inode);
                }
            }
            Some(Heard::Query(query)) => self.answer_query(&mut state, query),
            Some(Heard::Map(map)) => {
                state.level = map.level.max(levels::FIRST);
                for group in &map.groups {
                    mount.links.learn(group);
                }
                if !state.sessions.is_closing() {
                    self.learn_shards(map.shards);
                }
            }
            None => {}
        }
    }

    /// The server has accepted the Hello. Each request that has no answer is sent again.
    fn take_welcome(&mut self, state: &mut State, welcome: &Welcome) {
        let shard = self.shard;
        self.lease = Duration::from_millis(welcome.lease_ms.min(u32::MAX.into()));
        tracing::debug!(
            shard,
            lease = ?self.lease,
            changed = welcome.changed.len(),
            gone = welcome.gone.len(),
            "the session is attached"
        );
        if shard == ROOT_SHARD {
            state.level = welcome.level.max(levels::FIRST);
        }
        state.take_welcome(shard, welcome);
        state.inherited_leases.drop_queries_from(shard);
        state.record_session(shard, &self.mount.cluster, self.mount.root);
        state.sessions.attach(shard, self.outgoing.clone(), &mut state.log);
        self.renew(state, Duration::ZERO);
    }

    /// The server has heard a message that was sent this long after the stream began. The lease runs from then.
    fn renew(&self, state: &mut State, sent_after: Duration) {
        state.sessions.on(self.shard).renew(self.began + sent_after + self.lease);
        self.mount.renewed.notify_waiters();
    }

    /// The server asks how far this client has written a file, for another client's `stat`.
    fn answer_query(&self, state: &mut State, query: Query) {
        let inode = query.inode();
        if state.inherited_leases.contains(inode) {
            tracing::debug!(%inode, "a query waits until a predecessor's lease is given up");
            return state.inherited_leases.hold_query(query);
        }
        let written = state.cache.get(inode).and_then(|cached| state.write_back.written(cached.record()));
        state.sessions.on(self.shard).send(Said::Answer(QueryAnswer { id: query.id, written }));
    }

    /// New directories go to any shard, so there is a session with each from the start.
    fn learn_shards(&self, shards: Vec<ShardAddresses>) {
        let mut known = self.mount.servers.lock();
        for (shard, ShardAddresses { addresses }) in (1..=u8::MAX).zip(shards) {
            if known.get(&shard).is_some_and(|servers| servers.addresses == addresses) {
                continue;
            }
            let Ok(endpoints) = MetaEndpoints::new(&self.mount.host, &addresses) else { continue };
            let is_new = known.insert(shard, Servers { addresses, endpoints }).is_none();
            if is_new {
                (self.keep_session)(self.mount, shard);
            }
        }
    }
}
