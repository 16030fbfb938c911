//! Keeping each session attached to whichever server of its shard is active.
//!
//! A session is *opened* once, and *attached* on each new stream. The client attaches with a *Hello*, which restates
//! all that the server does not replicate: held inodes, locks, the reservation and the delegation.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::SessionNumber;
use cpfs_net::transport::{GRPC_MESSAGE_BYTES, MetaEndpoints};
use cpfs_proto::client_message::Kind;
use cpfs_proto::metadata_client::MetadataClient;
use cpfs_proto::{ClientMessage, Hello, Levels, OpenSessionRequest, SessionId};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status};

use super::stream::{self, Attachment, KEEP_ALIVE_INTERVAL};
use crate::data::flush::begin_flush;
use crate::mount::Mount;
use crate::parts::sessions::{ROOT_SHARD, session_field};

/// One part of a Hello has at most this many inodes, and as many locks.
const HELLO_ITEMS: usize = 8192;
/// One attempt to attach looks for the active server for this long.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(20);

/// Why a task stops keeping its session.
#[derive(PartialEq)]
enum Ending {
    Closed,
    VolumeGone,
}

pub async fn open_session(
    meta: &MetaEndpoints,
    shard: u8,
    volume: &str,
    levels: Levels,
    search_timeout: Duration,
) -> Result<SessionId, Status> {
    meta.call(search_timeout, |channel| async move {
        let request =
            OpenSessionRequest { volume: volume.to_owned(), shard: shard.into(), levels: Some(levels) };
        Ok(MetadataClient::new(channel).open_session(request).await?.into_inner())
    })
    .await
}

/// Begins the task that keeps a session with a shard, whose servers must be in `Mount::servers`.
pub fn keep_session(mount: &Arc<Mount>, shard: u8) {
    mount.spawn(stay_attached(mount.clone(), shard));
}

async fn stay_attached(mount: Arc<Mount>, shard: u8) {
    let ending = loop {
        let Some(meta) = mount.servers.lock().get(&shard).map(|servers| servers.endpoints.clone()) else {
            return;
        };
        let status = match attach(&mount, shard, &meta).await {
            Ok(attachment) => stream::serve(&mount, shard, &meta, attachment, keep_session).await,
            Err(status) => status,
        };
        let is_closing = {
            let mut state = mount.state();
            state.sessions.on(shard).detach();
            state.deferred.doubt_staging();
            state.sessions.is_closing()
        };
        match status.code() {
            Code::FailedPrecondition if is_closing => break Ending::Closed,
            Code::FailedPrecondition => {
                tracing::warn!(shard, "the session has ended; its locks and unsent writes are lost");
                lose_session(&mount, shard);
            }
            Code::NotFound | Code::PermissionDenied if shard == ROOT_SHARD => {
                tracing::error!("the volume is gone: {}", status.message());
                break Ending::VolumeGone;
            }
            // The shard has not heard of the volume yet.
            Code::NotFound | Code::PermissionDenied => sleep(5 * PAUSE).await,
            Code::ResourceExhausted => {
                tracing::warn!(shard, "the metadata service refuses the session: {}", status.message());
                sleep(KEEP_ALIVE_INTERVAL).await;
            }
            _ => tracing::info!(shard, "reconnecting to the metadata service: {}", status.message()),
        }
        sleep(PAUSE).await;
    };
    mount.servers.lock().remove(&shard);
    if ending == Ending::VolumeGone || mount.servers.lock().is_empty() {
        mount.state().sessions.die();
        mount.renewed.notify_waiters();
        mount.stopped.cancel();
    }
}

/// Opens a session if there is none, and sends its Hello on a new stream.
async fn attach(mount: &Mount, shard: u8, meta: &MetaEndpoints) -> Result<Attachment, Status> {
    if mount.state().sessions.on(shard).number().is_none() {
        let opened =
            open_session(meta, shard, &mount.options.volume, mount.host.levels(), SEARCH_TIMEOUT).await?;
        if opened.cluster != mount.cluster || opened.root() != mount.root {
            return Err(Status::not_found("another volume has taken its name; mount again"));
        }
        mount.state().sessions.on(shard).open(SessionNumber::nonzero(opened.session));
    }
    let say_hello = |channel| async move {
        let (outgoing, stream) = mpsc::unbounded_channel();
        let began = Instant::now();
        for part in in_parts(hello(mount, shard)) {
            outgoing.send(ClientMessage { kind: Some(Kind::Hello(part)) }).ok();
        }
        let mut client = MetadataClient::new(channel).max_decoding_message_size(GRPC_MESSAGE_BYTES);
        let incoming = client.attach(UnboundedReceiverStream::new(stream)).await?.into_inner();
        Ok(Attachment { outgoing, incoming, began })
    };
    meta.clone().impatient().call(SEARCH_TIMEOUT, say_hello).await
}

fn hello(mount: &Mount, shard: u8) -> Hello {
    let mut state = mount.state();
    let session = state.sessions.on(shard).number();
    let mut hello = Hello {
        cluster: mount.cluster.clone(),
        shard: shard.into(),
        session: session_field(session),
        resuming: state.sessions.on(shard).is_resuming(),
        inodes: state.cache.held_on(shard),
        locks: state.locks.held_on(shard),
        number: state.sessions.next_hello(),
        levels: Some(mount.host.levels()),
        ..Hello::default()
    };
    if shard == ROOT_SHARD {
        hello.reserved_bytes = state.quota.reserved_bytes();
        // `claim` is the directory that is delegated.
        if let Some(directory) = state.deferred.delegated_to(session) {
            hello.claim = directory.0;
        }
    }
    hello
}

/// Divides a Hello so that each part is within the limit on a message.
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

/// The server has ended the session, so every lease and lock on its shard is lost.
fn lose_session(mount: &Arc<Mount>, shard: u8) {
    let mut state = mount.state();
    state.end_session(shard);
    for inode in state.cache.inodes_on(shard) {
        state.doubt_layout(inode);
        // The session may have ended with a restore, to before some splits.
        state.forget_partitions(inode);
        if state.write_back.lease(inode).is_some() {
            state.lose_write_lease(inode);
            begin_flush(mount, &mut state, inode);
        }
    }
}
