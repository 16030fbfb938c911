//! Clients' sessions.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use cpfs_layout::limits::{SESSION_INODES, SESSION_LOCKS, SESSION_REQUESTS};
use cpfs_net::Caller;
use cpfs_net::security::Identity;
use cpfs_proto::client_message::Kind as Heard;
use cpfs_proto::command::Kind;
use cpfs_proto::metadata_server::Metadata;
use cpfs_proto::{
    ClientMessage, ClusterRecord, Hello, OpenSession, OpenSessionRequest, ServerMessage, SessionId,
};
use futures::StreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::Services;
use super::guard::pass_of;
use crate::metrics;

const HELLO_TIMEOUT: Duration = Duration::from_secs(15);
/// A client that leaves more than this many messages unread is not heard until it reads some.
const UNREAD_MESSAGES: u64 = 64;

#[tonic::async_trait]
impl Metadata for Services {
    type AttachStream = BoxStream<'static, Result<ServerMessage, Status>>;

    async fn open_session(
        &self,
        request: Request<OpenSessionRequest>,
    ) -> Result<Response<SessionId>, Status> {
        let pass = pass_of(&request)?;
        let OpenSessionRequest { volume, shard, levels } = request.into_inner();
        if shard != u32::from(self.0.store.shard) {
            return Err(Status::unavailable(format!("it is a server of shard {}", self.0.store.shard)));
        }
        self.0.with(|coordinator| coordinator.require_serving())??;
        self.0.confirm().await?;
        self.0.with(|coordinator| coordinator.require_client_level(levels))??;
        let named = self.0.store.rows.read().volume_named(&volume);
        // A client learns nothing of other volumes, not even that there are none.
        if !pass.identity.may_open(named.as_ref().map_or(0, |record| record.root)) {
            return Err(Status::permission_denied(
                "the credential is for another volume, or for one that has been deleted",
            ));
        }
        let record = named?;
        let read_only = pass.identity.is_read_only();
        self.0.with(|coordinator| coordinator.require_room_for_session(record.id))??;
        let session =
            self.0.propose(Kind::OpenSession(OpenSession { volume: record.id, read_only })).await?.subject;
        let ClusterRecord { uuid: cluster, hash_key_low, hash_key_high, .. } =
            self.0.store.rows.read().cluster()?;
        Ok(Response::new(SessionId { session, cluster, root: record.root, hash_key_low, hash_key_high }))
    }

    async fn attach(
        &self,
        request: Request<Streaming<ClientMessage>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let address = request.extensions().get().and_then(|caller: &Caller| caller.address);
        let active = self.0.clone();
        let pass = pass_of(&request)?;
        let mut messages = request.into_inner();
        let hello = tokio::time::timeout(
            HELLO_TIMEOUT,
            whole_hello(&mut messages, active.hello_room.of(pass.identity)),
        )
        .await;
        let hello = hello.map_err(|_| Status::deadline_exceeded("the Hello took too long"))??;
        active.confirm().await?;
        let session = hello.session;
        let (stream, outgoing) = mpsc::unbounded_channel();
        // Weak, so that the stream ends as soon as the coordinator lets go of it.
        let own_stream = stream.downgrade();
        active.attach(hello, pass.identity, address, stream)?;
        let (taking, mut taken) = watch::channel(0);
        tokio::spawn(async move {
            let requests = metrics::REQUESTS.with_label_values::<&str>(&[]);
            loop {
                let message = match messages.message().await {
                    Ok(Some(ClientMessage { kind: Some(Heard::KeepAlive(_)) }))
                        if active.confirm().await.is_err() =>
                    {
                        Ok(None)
                    }
                    message => message.map(|message| message.and_then(|message| message.kind)),
                };
                requests.inc_by(matches!(message, Ok(Some(Heard::Request(_)))).into());
                let Some(sent) = active.hear(session, &own_stream, message.map_err(Into::into)) else {
                    return;
                };
                taken.wait_for(|taken| taken + UNREAD_MESSAGES >= sent).await.ok();
            }
        });
        let outgoing = UnboundedReceiverStream::new(outgoing).inspect(move |message| {
            let _counted = &pass;
            message.iter().for_each(|message| _ = taking.send_replace(message.sequence));
        });
        Ok(Response::new(outgoing.map(|message| Ok(message?)).boxed()))
    }
}

/// The room that each volume's long Hellos have while they arrive, by root. It is enough for the longest.
#[derive(Default)]
pub struct HelloRoom(Mutex<BTreeMap<u64, Weak<Semaphore>>>);

impl HelloRoom {
    fn of(&self, identity: Identity) -> Arc<Semaphore> {
        let mut rooms = self.0.lock();
        let root = if let Identity::Client { root, .. } = identity { root } else { 0 };
        rooms.retain(|_, room| room.strong_count() > 0);
        // The requests that were under way when a session reached its limit may each have added an inode.
        let fresh = || Arc::new(Semaphore::new(SESSION_INODES + SESSION_REQUESTS + 2 * SESSION_LOCKS));
        let room = rooms.get(&root).and_then(Weak::upgrade).unwrap_or_else(fresh);
        rooms.insert(root, Arc::downgrade(&room));
        room
    }
}

async fn whole_hello(messages: &mut Streaming<ClientMessage>, room: Arc<Semaphore>) -> Result<Hello, Status> {
    let mut inodes = Vec::new();
    let mut locks = Vec::new();
    let mut taken = Vec::new();
    loop {
        let Some(ClientMessage { kind: Some(Heard::Hello(mut hello)) }) = messages.message().await? else {
            return Err(Status::invalid_argument("a session's stream must begin with Hello"));
        };
        let items = hello.inodes.len() + hello.locks.len();
        inodes.append(&mut hello.inodes);
        locks.append(&mut hello.locks);
        let too_long = || {
            Status::resource_exhausted("the volume's clients are listing too many inodes or locks at once")
        };
        if locks.len() > 2 * SESSION_LOCKS {
            return Err(too_long());
        } else if !hello.goes_on {
            return Ok(Hello { inodes, locks, ..hello });
        }
        taken.push(room.try_acquire_many(items.max(1) as u32).map_err(|_| too_long())?);
    }
}
