//! Calls to the other replicas.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use cpfs_disk::Identity;
use cpfs_net::Host;
use cpfs_proto::append_reply::Result as Appended;
use cpfs_proto::replication_client::ReplicationClient;
use cpfs_proto::{AppendRequest, Empty, EnlistRequest, ReplicaDescription, SnapshotChunk, TransferRequest};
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
use tonic::{Code, Request, Status};

use super::Types;
use super::appends::{Appends, coalesced};
use super::codec::{Coded, Vote};
use crate::store::{Rows, pages};

pub(super) const CLUSTER_HEADER: &str = "cpfs-cluster";
pub(super) const NODE_HEADER: &str = "cpfs-node";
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
    channels: Vec<Channel>,
    heard: Mutex<BTreeMap<u64, Instant>>,
}

impl Peers {
    pub fn new(node: u64, addresses: Vec<String>, channels: Vec<Channel>, host: Arc<dyn Host>) -> Self {
        let (cluster, serving, heard) = Default::default();
        Self { node, own: replica_of(node), addresses, host, cluster, serving, channels, heard }
    }

    pub fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.addresses.len()).filter(|replica| *replica != self.own)
    }

    /// Whether a node has lately taken an append from this one.
    pub fn follows(&self, node: u64) -> bool {
        self.heard.lock().get(&node).is_some_and(|heard| heard.elapsed() < SILENCE_TIMEOUT)
    }

    pub(super) async fn describe(&self, replica: usize) -> Result<ReplicaDescription, Status> {
        Ok(ReplicationClient::new(self.channels[replica].clone()).describe(Empty {}).await?.into_inner())
    }

    pub(super) async fn enlist_with(&self, replica: usize, request: EnlistRequest) -> Result<(), Status> {
        ReplicationClient::new(self.channels[replica].clone()).enlist(self.request(request)).await.map(drop)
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
        let channel = self
            .peers
            .channels
            .get(replica_of(self.node))
            .ok_or_else(|| unreachable("it is not among the peers"))?;
        Ok(ReplicationClient::new(channel.clone()))
    }

    fn request<Message>(&self, message: Message) -> Request<Message> {
        let mut request = self.peers.request(message);
        request.metadata_mut().insert(NODE_HEADER, self.node.into());
        request
    }

    async fn ask_vote(
        &self,
        asked: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (vote, last, transfer) =
            (Some(asked.vote.encode()), asked.last_log_id.encode(), asked.leadership_transfer);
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
        let reply = match self.appends.get_mut().take() {
            Some(appends) => appends.call(request).await,
            None => Appends::open(self.client()?, self.request(request)).await,
        };
        if reply.as_ref().is_err_and(|status| status.code() == Code::FailedPrecondition) {
            self.peers.heard.lock().remove(&self.node);
        }
        let (appends, reply) = reply.map_err(unreachable)?;
        *self.appends.get_mut() = Some(appends);
        self.peers.heard.lock().insert(self.node, Instant::now());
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
            rows: Vec::new(),
        };
        let (mut pages, (chunks, stream)) =
            (pages(snapshot.snapshot, self.peers.host.clone()), mpsc::channel(1));
        tokio::spawn(async move {
            let failed = |error: &std::io::Error| tracing::warn!(%error, "a snapshot was not sent");
            while let Some(rows) = pages.try_next().await.inspect_err(failed).ok()? {
                chunks.send(SnapshotChunk { rows, ..SnapshotChunk::default() }).await.ok()?;
            }
            chunks.send(last).await.ok()
        });
        let (mut client, request) = (self.client()?, self.request(ReceiverStream::new(stream)));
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
        let (from, last) = (Some(transfer.from_leader().encode()), transfer.last_log_id().map(Coded::encode));
        let request = self.request(TransferRequest { from, to: *transfer.to_node_id(), last });
        self.client()?.transfer_leader(request).await.map_err(unreachable)?;
        Ok(Ok(()))
    }
}
