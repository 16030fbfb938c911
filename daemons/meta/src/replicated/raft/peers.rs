//! Calls to the other replicas.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_disk::Identity;
use cpfs_layout::levels;
use cpfs_net::{GRPC_MESSAGE_BYTES, Host};
use cpfs_proto::append_reply::Result as Appended;
use cpfs_proto::replication_client::ReplicationClient;
use cpfs_proto::{
    AppendRequest, DigestRequest, Empty, EnlistRequest, Levels, RaftLogId, ReadStateRequest,
    ReplicaDescription, SnapshotChunk, TransferRequest, Verdict,
};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{Stream, TryStreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Code, Request, Status, Streaming};

use super::appends::{Appends, coalesced};
use super::codec::{Coded, Vote};
use super::destination::Destination;
use super::log::level_raised_in;
use super::{SharedDirectory, Types};
use crate::failure::Failure;
use crate::replicated::store::{Rows, Store, pages};

pub const CLUSTER_HEADER: &str = "cpfs-cluster";
const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);

/// To Raft, each disk that a replica ever has is another node. So one that was wiped, and has
/// forgotten its votes and its log, cannot be taken for the one that made those promises.
pub fn node_of(identity: &Identity, replica: u32) -> u64 {
    let random = uuid::Uuid::parse_str(&identity.disk_uuid).unwrap_or_default().as_u64_pair().1;
    random << u8::BITS | u64::from(replica)
}

pub fn replica_of(node: u64) -> usize {
    (node as u8).into()
}

/// The shard's replicas, this one included, and what they have in common.
pub struct Peers {
    pub node: u64,
    pub own: usize,
    pub addresses: Vec<String>,
    pub host: Arc<dyn Host>,
    pub cluster: OnceLock<String>,
    /// The cold start is over.
    pub serving: AtomicBool,
    pub directory: SharedDirectory,
    store: Arc<Store>,
    channels: Vec<Channel>,
    /// By node.
    heard: Mutex<BTreeMap<u64, Heard>>,
}

/// A follower's last reply to an append.
struct Heard {
    at: Instant,
    levels: Levels,
}

impl Peers {
    pub fn new(
        node: u64,
        addresses: Vec<String>,
        channels: Vec<Channel>,
        host: Arc<dyn Host>,
        directory: SharedDirectory,
        store: Arc<Store>,
    ) -> Self {
        let (cluster, serving, heard) = Default::default();
        Self {
            node,
            own: replica_of(node),
            addresses,
            host,
            cluster,
            serving,
            directory,
            store,
            channels,
            heard,
        }
    }

    /// The name that an administrator knows one of the shard's replicas by.
    pub fn name_of(&self, replica: usize) -> String {
        format!("meta-{}-{replica}", self.store.shard)
    }

    pub fn own_levels(&self) -> Levels {
        Levels { stored: self.directory.lock().level(), ..self.host.levels() }
    }

    /// Those that a node states, if it follows this one.
    pub fn levels_of(&self, node: u64) -> Option<Levels> {
        let heard = self.heard.lock();
        heard.get(&node).filter(|heard| heard.at.elapsed() < SILENCE_TIMEOUT).map(|heard| heard.levels)
    }

    pub fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.addresses.len()).filter(|replica| *replica != self.own)
    }

    /// Whether a node has lately taken an append from this one.
    pub fn follows(&self, node: u64) -> bool {
        self.levels_of(node).is_some()
    }

    /// The feature level of the state here.
    pub(super) fn level(&self) -> Result<u32, Status> {
        Ok(self.store.rows.read().level()?)
    }

    pub(super) async fn describe(&self, replica: usize) -> Result<ReplicaDescription, Status> {
        Ok(self.client(replica)?.describe(Empty {}).await?.into_inner())
    }

    pub(super) async fn enlist_with(&self, replica: usize, request: EnlistRequest) -> Result<(), Status> {
        self.client(replica)?.enlist(self.request(request)).await.map(drop)
    }

    /// The digest of a node's state as it was at the `compare` command with this index.
    ///
    /// Fails with [`Failure::Damaged`] if that node cannot read its store.
    #[allow(dead_code)] // NEW
    pub async fn fetch_digest(&self, node: u64, index: u64) -> Result<Bytes, Failure> {
        match self.digest_of(node, index).await {
            Ok(digest) => Ok(digest),
            Err(status) if status.code() == Code::DataLoss => {
                Err(Failure::Damaged(status.message().to_owned()))
            }
            Err(status) => Err(status.into()),
        }
    }

    // OLD: use fetch_digest
    pub async fn digest_of(&self, node: u64, index: u64) -> Result<Bytes, Status> {
        let request = self.request_to(node, levels::FIRST, DigestRequest { index });
        Ok(self.client(replica_of(node))?.digest(request).await?.into_inner().digest)
    }

    /// Returns once the node's state has been replaced.
    pub async fn tell_verdict(&self, node: u64, verdict: Verdict) -> Result<(), Failure> {
        let request = self.request_to(node, levels::FIRST, verdict);
        self.client(replica_of(node))?.replace(request).await?;
        Ok(())
    }

    pub async fn read_state(
        &self,
        replica: usize,
        least: Option<RaftLogId>,
    ) -> Result<Streaming<SnapshotChunk>, Status> {
        let mut client = self.client(replica)?.max_decoding_message_size(GRPC_MESSAGE_BYTES);
        Ok(client.read_state(self.request(ReadStateRequest { least })).await?.into_inner())
    }

    fn client(&self, replica: usize) -> Result<ReplicationClient<Channel>, Status> {
        let channel =
            self.channels.get(replica).ok_or_else(|| Status::unavailable("it is not among the peers"))?;
        Ok(ReplicationClient::new(channel.clone()))
    }

    /// `level` is the newest that the entries or rows in the call may be of.
    fn request_to<Message>(&self, node: u64, level: u32, message: Message) -> Request<Message> {
        let mut request = self.request(message);
        Destination { node, level }.write(request.metadata_mut());
        request
    }

    fn request<Message>(&self, message: Message) -> Request<Message> {
        let mut request = Request::new(message);
        if let Some(cluster) = self.cluster.get().and_then(|cluster| cluster.parse().ok()) {
            request.metadata_mut().insert(CLUSTER_HEADER, cluster);
        }
        request
    }
}

impl RaftNetworkFactory<Types> for Arc<Peers> {
    type Network = Peer;

    async fn new_client(&mut self, node: u64, _: &EmptyNode) -> Peer {
        Peer { peers: self.clone(), node, appends: Mutex::new(None) }
    }
}

pub struct Peer {
    peers: Arc<Peers>,
    node: u64,
    /// The lock only makes it `Sync`.
    appends: Mutex<Option<Appends>>,
}

fn unreachable(cause: impl ToString) -> Unreachable<Types> {
    Unreachable::from_string(cause)
}

impl Peer {
    fn client(&self) -> Result<ReplicationClient<Channel>, Unreachable<Types>> {
        self.peers.client(replica_of(self.node)).map_err(unreachable)
    }

    /// For a call that has no entries or rows.
    fn request<Message>(&self, message: Message) -> Request<Message> {
        self.peers.request_to(self.node, levels::FIRST, message)
    }

    async fn ask_vote(
        &self,
        asked: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let vote = Some(asked.vote.encode());
        let last = asked.last_log_id.encode();
        let transfer = asked.leadership_transfer;
        let request = self.request(cpfs_proto::VoteRequest { vote, last, pre_vote, transfer });
        let reply = self.client()?.request_vote(request).await.map_err(unreachable)?.into_inner();
        Ok(VoteResponse::new(
            Vote::decode(reply.vote.unwrap_or_default()),
            Coded::decode(reply.last),
            reply.granted,
        ))
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Rows;

    async fn append_entries(
        &mut self,
        append: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let request = AppendRequest {
            vote: Some(append.vote.encode()),
            previous: append.prev_log_id.encode(),
            entries: append.entries.iter().map(Coded::encode).collect(),
            committed: append.leader_commit.encode(),
            serving: self.peers.serving.load(Ordering::Relaxed),
        };
        let applied_level = self.peers.level().map_err(unreachable)?;
        let level = applied_level.max(level_raised_in(&request.entries));
        let reply = match self.appends.get_mut().take() {
            Some(appends) if appends.level >= level => appends.call(request).await,
            _ => Appends::open(self.client()?, self.peers.request_to(self.node, level, request), level).await,
        };
        if reply.as_ref().is_err_and(|status| status.code() == Code::FailedPrecondition) {
            self.peers.heard.lock().remove(&self.node);
        }
        let (appends, reply) = reply.map_err(unreachable)?;
        *self.appends.get_mut() = Some(appends);
        self.peers
            .heard
            .lock()
            .insert(self.node, Heard { at: Instant::now(), levels: Levels::stated(reply.levels) });
        Ok(match reply.result.ok_or_else(|| unreachable("its reply is empty"))? {
            Appended::Success(_) => AppendEntriesResponse::Success,
            Appended::Partial(partial) => {
                AppendEntriesResponse::PartialSuccess(Coded::decode(partial.matched))
            }
            Appended::Conflict(_) => AppendEntriesResponse::Conflict,
            Appended::HigherVote(vote) => AppendEntriesResponse::HigherVote(Coded::decode(vote)),
        })
    }

    fn stream_append<'a, Requests>(
        &'a mut self,
        requests: Requests,
        option: RPCOption,
    ) -> BoxFuture<
        'a,
        Result<BoxStream<'a, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        Requests: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        stream_append_sequential(self, coalesced(requests), option)
    }

    async fn vote(
        &mut self,
        asked: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(asked, false).await
    }

    async fn pre_vote(
        &mut self,
        asked: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(asked, true).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Rows>,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let last = SnapshotChunk {
            vote: Some(vote.encode()),
            progress: Some(snapshot.meta.encode()),
            ..SnapshotChunk::default()
        };
        let level = snapshot.snapshot.level().map_err(unreachable)?;
        let mut pages = pages(snapshot.snapshot, self.peers.host.clone());
        let (chunks, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            let failed = |error: &std::io::Error| tracing::warn!(%error, "a snapshot was not sent");
            while let Some(rows) = pages.try_next().await.inspect_err(failed).ok()? {
                chunks.send(SnapshotChunk { rows, ..SnapshotChunk::default() }).await.ok()?;
            }
            chunks.send(last).await.ok()
        });
        let mut client = self.client()?;
        let request = self.peers.request_to(self.node, level, ReceiverStream::new(stream));
        tokio::select! {
            closed = cancelled => Err(closed.into()),
            reply = client.install_snapshot(request) => {
                Ok(SnapshotResponse::new(Coded::decode(reply.map_err(unreachable)?.into_inner())))
            }
        }
    }

    async fn transfer_leader(
        &mut self,
        transfer: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let from = Some(transfer.from_leader().encode());
        let last = transfer.last_log_id().map(Coded::encode);
        let request = self.request(TransferRequest { from, to: *transfer.to_node_id(), last });
        self.client()?.transfer_leader(request).await.map_err(unreachable)?;
        Ok(Ok(()))
    }
}
