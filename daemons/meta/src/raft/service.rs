//! Answers the other replicas.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use cpfs_proto::append_reply::Result as Appended;
use cpfs_proto::replication_server::Replication;
use cpfs_proto::{
    AppendReply, AppendRequest, Empty, EnlistRequest, PartialAppend, RaftVote, ReplicaDescription,
    SnapshotChunk, TransferRequest, VoteReply,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use tonic::{Request, Response, Status, Streaming};

use super::codec::{Coded, Vote};
use super::peers::{CLUSTER_HEADER, NODE_HEADER};
use super::{Peers, Raft, enlist};
use crate::store::Store;

pub struct ReplicationService {
    raft: Raft,
    peers: Arc<Peers>,
    /// Locked while a snapshot arrives, so that two cannot mix.
    receiver: Arc<tokio::sync::Mutex<Arc<Store>>>,
}

fn failed(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}

fn vote(vote: Option<RaftVote>) -> Result<Vote, Status> {
    vote.map(Vote::decode).ok_or_else(|| Status::invalid_argument("the vote is missing"))
}

async fn append(raft: Raft, append: AppendRequest) -> Result<AppendReply, Status> {
    let request = AppendEntriesRequest {
        vote: vote(append.vote)?,
        prev_log_id: Coded::decode(append.previous),
        entries: append.entries.into_iter().map(Coded::decode).collect(),
        leader_commit: Coded::decode(append.committed),
    };
    let result = match raft.append_entries(request).await.map_err(failed)? {
        AppendEntriesResponse::Success => Appended::Success(Empty {}),
        AppendEntriesResponse::PartialSuccess(id) => {
            Appended::Partial(PartialAppend { matched: id.encode() })
        }
        AppendEntriesResponse::Conflict => Appended::Conflict(Empty {}),
        AppendEntriesResponse::HigherVote(vote) => Appended::HigherVote(vote.encode()),
    };
    Ok(AppendReply { result: Some(result) })
}

impl ReplicationService {
    pub fn new(raft: Raft, peers: Arc<Peers>, store: Arc<Store>) -> Self {
        Self { raft, peers, receiver: Arc::new(store.into()) }
    }

    fn admit<Message>(&self, request: Request<Message>) -> Result<Message, Status> {
        let named = request.metadata().get(NODE_HEADER).and_then(|node| node.to_str().ok()?.parse().ok());
        if named != Some(self.peers.node) {
            return Err(Status::failed_precondition("this replica has another disk than the caller knows"));
        }
        self.admit_for_any_node(request)
    }

    fn admit_for_any_node<Message>(&self, request: Request<Message>) -> Result<Message, Status> {
        let named = request.metadata().get(CLUSTER_HEADER);
        if named.zip(self.peers.cluster.get()).is_none_or(|(named, own)| named != own) {
            return Err(Status::failed_precondition("this replica is not of the caller's cluster"));
        }
        Ok(request.into_inner())
    }
}

#[tonic::async_trait]
impl Replication for ReplicationService {
    async fn describe(&self, _: Request<Empty>) -> Result<Response<ReplicaDescription>, Status> {
        Ok(Response::new(ReplicaDescription {
            cluster: self.peers.cluster.get().cloned().unwrap_or_default(),
            replica: self.peers.own as u32,
            replicas: self.peers.addresses.len() as u32,
            started: self.raft.is_initialized().await.map_err(failed)?,
            node: self.peers.node,
        }))
    }

    async fn enlist(&self, request: Request<EnlistRequest>) -> Result<Response<Empty>, Status> {
        let request = self.admit_for_any_node(request)?;
        // A change of members has two steps, and must not stop between them because its caller has gone.
        let step = tokio::spawn(enlist::grant(self.raft.clone(), self.peers.clone(), request));
        step.await.map_err(failed)?.map(|()| Response::new(Empty {}))
    }

    type AppendStream = BoxStream<'static, Result<AppendReply, Status>>;

    async fn append(
        &self,
        request: Request<Streaming<AppendRequest>>,
    ) -> Result<Response<Self::AppendStream>, Status> {
        let (raft, peers) = (self.raft.clone(), self.peers.clone());
        let replies = self.admit(request)?.and_then(move |request| {
            peers.serving.fetch_or(request.serving, Ordering::Relaxed);
            append(raft.clone(), request)
        });
        Ok(Response::new(replies.boxed()))
    }

    async fn request_vote(
        &self,
        request: Request<cpfs_proto::VoteRequest>,
    ) -> Result<Response<VoteReply>, Status> {
        let asked = self.admit(request)?;
        let request = VoteRequest {
            vote: vote(asked.vote)?,
            last_log_id: Coded::decode(asked.last),
            leadership_transfer: asked.transfer,
        };
        let reply =
            if asked.pre_vote { self.raft.pre_vote(request).await } else { self.raft.vote(request).await };
        let reply = reply.map_err(failed)?;
        let (vote, last) = (Some(reply.vote.encode()), reply.last_log_id.encode());
        Ok(Response::new(VoteReply { vote, granted: reply.vote_granted, last }))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<SnapshotChunk>>,
    ) -> Result<Response<RaftVote>, Status> {
        let mut chunks = self.admit(request)?;
        let (mut store, mut is_first) = (self.receiver.clone().lock_owned().await, true);
        while let Some(SnapshotChunk { vote: sender, progress, rows }) = chunks.message().await? {
            // The lock goes along, since the write carries on if this call is cancelled.
            let receive = self.peers.host.blocking(move || Ok((store.receive(is_first, &rows), store)));
            let received;
            (received, store) = receive.await.map_err(failed)?;
            let (snapshot, Some(progress)) = (received.map_err(failed)?, progress) else {
                is_first = false;
                continue;
            };
            let snapshot = Snapshot { meta: Coded::decode(progress), snapshot };
            let reply = self.raft.install_full_snapshot(vote(sender)?, snapshot).await.map_err(failed)?;
            return Ok(Response::new(reply.vote.encode()));
        }
        Err(Status::aborted("the snapshot was cut short"))
    }

    async fn transfer_leader(&self, request: Request<TransferRequest>) -> Result<Response<Empty>, Status> {
        let transfer = self.admit(request)?;
        let request =
            TransferLeaderRequest::new(vote(transfer.from)?, transfer.to, Coded::decode(transfer.last));
        self.raft.handle_transfer_leader(request).await.map_err(failed)?.map_err(failed)?;
        Ok(Response::new(Empty {}))
    }
}
