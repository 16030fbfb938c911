//! The gRPC service that answers the other replicas.
//!
//! A call is *admitted* if its headers name this replica's cluster. Most calls must also name this node, and
//! a feature level that it supports.

use std::sync::Arc;
use std::time::Duration;

use cpfs_proto::append_reply::Result as Appended;
use cpfs_proto::replication_server::Replication;
use cpfs_proto::{
    AppendReply, AppendRequest, DigestReply, DigestRequest, Empty, EnlistRequest, PartialAppend, RaftLogId,
    RaftVote, ReadStateRequest, ReplicaDescription, SnapshotChunk, TransferRequest, Verdict, VoteReply,
    VouchReply,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use openraft::{ReadPolicy, Snapshot};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::comparison::Replica;
use super::disk_watch::DiskWatch;
use super::raft::codec::{Coded, LogId, Vote};
use super::raft::destination::Destination;
use super::raft::{CLUSTER_HEADER, Peers, Raft, RaftLog, Receiver, enlist};
use super::store::Store;
use super::trouble::Trouble;

/// While the disk is stuck, an append gets this long. The leader is then told why there is no answer.
const STUCK_APPEND_TIMEOUT: Duration = Duration::from_millis(100);
const QUORUM_TIMEOUT: Duration = Duration::from_secs(2);

/// The running Raft. There is none while this replica's state is being replaced.
pub type RunningRaft = Arc<Mutex<Option<Raft>>>;

/// The server's side of the `Replication` service.
#[derive(Clone)]
pub struct ReplicationService {
    pub raft: RunningRaft,
    pub peers: Arc<Peers>,
    pub receiver: Receiver,
    pub replica: Arc<Replica>,
    pub store: Arc<Store>,
    pub log: RaftLog,
    pub disk_watch: Arc<DiskWatch>,
}

fn failed(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}

fn required_vote(vote: Option<RaftVote>) -> Result<Vote, Status> {
    vote.map(Vote::decode).ok_or_else(|| Status::invalid_argument("the vote is missing"))
}

async fn append(raft: &Raft, append: AppendRequest) -> Result<Appended, Status> {
    let request = AppendEntriesRequest {
        vote: required_vote(append.vote)?,
        prev_log_id: Coded::decode(append.previous),
        entries: append.entries.into_iter().map(Coded::decode).collect(),
        leader_commit: Coded::decode(append.committed),
    };
    Ok(match raft.append_entries(request).await.map_err(failed)? {
        AppendEntriesResponse::Success => Appended::Success(Empty {}),
        AppendEntriesResponse::PartialSuccess(id) => {
            Appended::Partial(PartialAppend { matched: id.encode() })
        }
        AppendEntriesResponse::Conflict => Appended::Conflict(Empty {}),
        AppendEntriesResponse::HigherVote(vote) => Appended::HigherVote(vote.encode()),
    })
}

impl ReplicationService {
    async fn answer_append(&self, raft: &Raft, request: AppendRequest) -> Result<AppendReply, Status> {
        if request.serving {
            self.peers.mark_serving();
        }
        self.require_acknowledged(&request)?;
        if !self.peers.may_follow(request.vote.map_or(0, |vote| vote.term)) {
            return Err(failed("this replica has just started, and another may know of a later leader"));
        }
        let result = if self.disk_watch.is_stuck() {
            timeout(STUCK_APPEND_TIMEOUT, append(raft, request)).await.ok().transpose()?
        } else {
            Some(append(raft, request).await?)
        };
        let disk = self.disk_watch.condition().into();
        Ok(AppendReply { result, levels: Some(self.peers.own_levels()), disk })
    }

    /// Raises the alarm if this replica lacks an entry that it has acknowledged. It may have lost votes too.
    fn require_acknowledged(&self, request: &AppendRequest) -> Result<(), Status> {
        let Some(acknowledged) = request.acknowledged else { return Ok(()) };
        let has_it = self.last_entry().is_some_and(|last| last.index >= acknowledged.index);
        // A later leader may rightly have had the entry dropped.
        let rank = |vote: Option<RaftVote>| vote.map(|vote| (vote.term, vote.node));
        if has_it || rank(self.log.vote()) > rank(request.vote) {
            return Ok(());
        }
        let reason = "its log has lost entries that it acknowledged".to_owned();
        Err(failed(self.store.alarm().raise(Trouble::Outdated(reason))))
    }

    /// The last entry that is in the log, or has been applied to the rows.
    fn last_entry(&self) -> Option<RaftLogId> {
        let applied: Option<LogId> = Coded::decode(self.store.rows.read().progress.applied);
        applied.max(Coded::decode(self.log.last())).encode()
    }

    fn raft(&self) -> Result<Raft, Status> {
        self.disk_watch.require_no_trouble().map_err(failed)?;
        self.raft.lock().clone().ok_or_else(|| failed("this replica is being replaced"))
    }

    /// The feature level that a call needs, if it is meant for this node and the node supports that.
    fn level_of<Message>(&self, request: &Request<Message>) -> Result<u32, Status> {
        let level = match Destination::read(request.metadata()) {
            Some(Destination { node, level }) if node == self.peers.node => level,
            _ => {
                return Err(Status::failed_precondition(
                    "this replica has another disk than the caller knows",
                ));
            }
        };
        if level > self.peers.host.levels().newest {
            return Err(Status::failed_precondition(format!("this replica lacks feature level {level}")));
        }
        Ok(level)
    }

    fn admit<Message>(&self, request: Request<Message>) -> Result<Message, Status> {
        self.level_of(&request)?;
        self.admit_for_any_node(request)
    }

    fn admit_for_any_node<Message>(&self, request: Request<Message>) -> Result<Message, Status> {
        match (request.metadata().get(CLUSTER_HEADER), self.peers.cluster()) {
            (Some(named), Some(own)) if named == own => Ok(request.into_inner()),
            _ => Err(Status::failed_precondition("this replica is not of the caller's cluster")),
        }
    }
}

#[tonic::async_trait]
impl Replication for ReplicationService {
    async fn describe(&self, _: Request<Empty>) -> Result<Response<ReplicaDescription>, Status> {
        Ok(Response::new(ReplicaDescription {
            cluster: self.peers.cluster().unwrap_or_default().to_owned(),
            replica: self.peers.own as u32,
            replicas: self.peers.addresses.len() as u32,
            started: self.raft()?.is_initialized().await.map_err(failed)?,
            node: self.peers.node,
            last: self.last_entry(),
        }))
    }

    async fn vouch(&self, _: Request<Empty>) -> Result<Response<VouchReply>, Status> {
        let raft = self.raft()?;
        let confirmed = timeout(QUORUM_TIMEOUT, raft.ensure_linearizable(ReadPolicy::ReadIndex)).await;
        confirmed.map_err(failed)?.map_err(failed)?;
        self.disk_watch.require_no_trouble().map_err(failed)?;
        Ok(Response::new(VouchReply { cluster: self.peers.cluster().unwrap_or_default().to_owned() }))
    }

    async fn enlist(&self, request: Request<EnlistRequest>) -> Result<Response<Empty>, Status> {
        let request = self.admit_for_any_node(request)?;
        // A change of members has two steps, and must not stop between them because its caller has gone.
        let step = tokio::spawn(enlist::grant(self.raft()?, self.peers.clone(), request));
        let granted = step.await.map_err(failed)?;
        granted?;
        Ok(Response::new(Empty {}))
    }

    type AppendStream = BoxStream<'static, Result<AppendReply, Status>>;

    async fn append(
        &self,
        request: Request<Streaming<AppendRequest>>,
    ) -> Result<Response<Self::AppendStream>, Status> {
        let raft = self.raft()?;
        let service = Arc::new(self.clone());
        let replies = self.admit(request)?.and_then(move |request| {
            let service = service.clone();
            let raft = raft.clone();
            async move { service.answer_append(&raft, request).await }
        });
        Ok(Response::new(replies.boxed()))
    }

    async fn request_vote(
        &self,
        request: Request<cpfs_proto::VoteRequest>,
    ) -> Result<Response<VoteReply>, Status> {
        let asked = self.admit(request)?;
        let request = VoteRequest {
            vote: required_vote(asked.vote)?,
            last_log_id: Coded::decode(asked.last),
            leadership_transfer: asked.transfer,
        };
        if !asked.transfer && !self.peers.may_support(request.last_log_id) {
            return Err(failed(
                "this replica has just started, and another may have more than the candidate",
            ));
        }
        let raft = self.raft()?;
        let reply = if asked.pre_vote { raft.pre_vote(request).await } else { raft.vote(request).await };
        let reply = reply.map_err(failed)?;
        let vote = Some(reply.vote.encode());
        let last = reply.last_log_id.encode();
        Ok(Response::new(VoteReply { vote, granted: reply.vote_granted, last }))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<SnapshotChunk>>,
    ) -> Result<Response<RaftVote>, Status> {
        let level = self.level_of(&request)?;
        let chunks = self.admit_for_any_node(request)?;
        let raft = self.raft()?;
        let received = self.receiver.receive(level, chunks).await?;
        let snapshot = Snapshot { meta: Coded::decode(received.progress), snapshot: received.rows };
        let reply =
            raft.install_full_snapshot(required_vote(received.vote)?, snapshot).await.map_err(failed)?;
        Ok(Response::new(reply.vote.encode()))
    }

    async fn digest(&self, request: Request<DigestRequest>) -> Result<Response<DigestReply>, Status> {
        let digest = self.replica.digest_at(self.admit(request)?.index).await?;
        Ok(Response::new(DigestReply { digest }))
    }

    async fn replace(&self, request: Request<Verdict>) -> Result<Response<Empty>, Status> {
        self.replica.accept_verdict(self.admit(request)?);
        self.replica.await_replacement().await;
        Ok(Response::new(Empty {}))
    }

    type ReadStateStream = BoxStream<'static, Result<SnapshotChunk, Status>>;

    async fn read_state(
        &self,
        request: Request<ReadStateRequest>,
    ) -> Result<Response<Self::ReadStateStream>, Status> {
        let chunks = self.replica.read_state(self.admit_for_any_node(request)?.least)?;
        Ok(Response::new(chunks.map_err(Status::from).boxed()))
    }

    async fn transfer_leader(&self, request: Request<TransferRequest>) -> Result<Response<Empty>, Status> {
        let transfer = self.admit(request)?;
        let request = TransferLeaderRequest::new(
            required_vote(transfer.from)?,
            transfer.to,
            Coded::decode(transfer.last),
        );
        self.raft()?.handle_transfer_leader(request).await.map_err(failed)?.map_err(failed)?;
        Ok(Response::new(Empty {}))
    }
}
