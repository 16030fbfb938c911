//! Calls to the other replicas.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use cpfs_net::BadAddress;
use cpfs_proto::append_reply::Result as Appended;
use cpfs_proto::replication_client::ReplicationClient;
use cpfs_proto::{AppendRequest, Empty, ReplicaDescription, SnapshotChunk, TransferRequest};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Request, Status};

use super::Types;
use super::codec::{Coded, Vote};
use crate::store::{Table, rows_of};

pub(super) const CLUSTER_HEADER: &str = "cpfs-cluster";
const CHUNK_BYTES: usize = 1 << 20;
const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);

/// The shard's replicas, this one included, and what they have in common.
pub struct Peers {
    pub own: usize,
    pub addresses: Vec<String>,
    pub cluster: OnceLock<String>,
    /// The cold start is over.
    pub serving: AtomicBool,
    channels: Vec<Channel>,
    heard: Mutex<Vec<Option<Instant>>>,
}

impl Peers {
    pub fn new(own: usize, addresses: Vec<String>) -> Result<Self, BadAddress> {
        let channels =
            addresses.iter().map(|address| cpfs_net::channel(address)).collect::<Result<_, _>>()?;
        let heard = Mutex::new(vec![None; addresses.len()]);
        Ok(Self {
            own,
            addresses,
            cluster: OnceLock::new(),
            serving: AtomicBool::new(false),
            channels,
            heard,
        })
    }

    pub fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.addresses.len()).filter(|replica| *replica != self.own)
    }

    /// Whether a replica has lately taken an append from this one.
    pub fn follows(&self, replica: usize) -> bool {
        self.heard.lock()[replica].is_some_and(|heard| heard.elapsed() < SILENCE_TIMEOUT)
    }

    pub(super) async fn describe(&self, replica: usize) -> Result<ReplicaDescription, Status> {
        Ok(ReplicationClient::new(self.channels[replica].clone()).describe(Empty {}).await?.into_inner())
    }
}

impl RaftNetworkFactory<Types> for Arc<Peers> {
    type Network = Peer;

    async fn new_client(&mut self, replica: u64, _: &EmptyNode) -> Peer {
        Peer { peers: self.clone(), replica: replica as usize }
    }
}

pub struct Peer {
    peers: Arc<Peers>,
    replica: usize,
}

fn unreachable(cause: impl ToString) -> Unreachable<Types> {
    Unreachable::from_string(cause)
}

impl Peer {
    fn client(&self) -> Result<ReplicationClient<Channel>, Unreachable<Types>> {
        let channel =
            self.peers.channels.get(self.replica).ok_or_else(|| unreachable("it is not among the peers"))?;
        Ok(ReplicationClient::new(channel.clone()))
    }

    fn request<Message>(&self, message: Message) -> Request<Message> {
        let mut request = Request::new(message);
        if let Some(cluster) = self.peers.cluster.get().and_then(|cluster| cluster.parse().ok()) {
            request.metadata_mut().insert(CLUSTER_HEADER, cluster);
        }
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
    type SnapshotData = Table;

    async fn append_entries(
        &mut self,
        append: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let request = self.request(AppendRequest {
            vote: Some(append.vote.encode()),
            previous: append.prev_log_id.encode(),
            entries: append.entries.iter().map(Coded::encode).collect(),
            committed: append.leader_commit.encode(),
            serving: self.peers.serving.load(Ordering::Relaxed),
        });
        let reply = self.client()?.append(request).await.map_err(unreachable)?.into_inner();
        self.peers.heard.lock()[self.replica] = Some(Instant::now());
        Ok(match reply.result.ok_or_else(|| unreachable("its reply is empty"))? {
            Appended::Success(_) => AppendEntriesResponse::Success,
            Appended::Partial(partial) => {
                AppendEntriesResponse::PartialSuccess(Coded::decode(partial.matched))
            }
            Appended::Conflict(_) => AppendEntriesResponse::Conflict,
            Appended::HigherVote(vote) => AppendEntriesResponse::HigherVote(Coded::decode(vote)),
        })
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
        snapshot: SnapshotOf<Types, Table>,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let (chunks, stream) = mpsc::channel(2);
        let last = SnapshotChunk {
            vote: Some(vote.encode()),
            progress: Some(snapshot.meta.encode()),
            rows: Vec::new(),
        };
        tokio::task::spawn_blocking(move || {
            if let Err(error) = send_rows(&snapshot.snapshot, last, &chunks) {
                tracing::warn!(%error, "a snapshot was not sent");
            }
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

fn send_rows(
    table: &Table,
    last: SnapshotChunk,
    chunks: &mpsc::Sender<SnapshotChunk>,
) -> std::io::Result<()> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    for row in rows_of(table)? {
        let row = row?;
        bytes += row.key.len() + row.value.len();
        rows.push(row);
        if bytes >= CHUNK_BYTES {
            let chunk = SnapshotChunk { rows: std::mem::take(&mut rows), ..SnapshotChunk::default() };
            chunks.blocking_send(chunk).map_err(std::io::Error::other)?;
            bytes = 0;
        }
    }
    chunks.blocking_send(SnapshotChunk { rows, ..last }).map_err(std::io::Error::other)
}
