//! Openraft's calls to the other nodes: appends, votes, snapshots and transfers of leadership.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use cpfs_layout::levels;
use cpfs_proto::append_reply::Result as Appended;
use cpfs_proto::replication_client::ReplicationClient;
use cpfs_proto::{AppendReply, AppendRequest, Levels, SnapshotChunk, SnapshotRow, TransferRequest};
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
use tonic::{Code, Request};

use super::appends::{Appends, coalesced};
use super::codec::{Coded, Vote};
use super::followers::LastReply;
use super::log::level_raised_in;
use super::{Peers, Types, replica_of};
use crate::replicated::store::{Rows, pages};

impl RaftNetworkFactory<Types> for Arc<Peers> {
    type Network = Peer;

    async fn new_client(&mut self, node: u64, _: &EmptyNode) -> Peer {
        Peer { peers: self.clone(), node, appends: Mutex::new(None) }
    }
}

/// Openraft's client of one other node.
pub struct Peer {
    peers: Arc<Peers>,
    node: u64,
    /// The open stream, which is absent during a call and after a failure. The lock only makes it `Sync`.
    appends: Mutex<Option<Appends>>,
}

fn unreachable(cause: impl ToString) -> Unreachable<Types> {
    Unreachable::from_string(cause)
}

impl Peer {
    fn client(&self) -> Result<ReplicationClient<Channel>, Unreachable<Types>> {
        self.peers.client(replica_of(self.node)).map_err(unreachable)
    }

    /// Addresses a call that has no entries or rows.
    fn request<Message>(&self, message: Message) -> Request<Message> {
        self.peers.request_to(self.node, levels::FIRST, message)
    }

    /// Sends an append on the open stream. It opens another if there is none, or if the level has risen.
    async fn send_append(&mut self, request: AppendRequest) -> Result<AppendReply, Unreachable<Types>> {
        let applied_level = self.peers.level().map_err(unreachable)?;
        let level = applied_level.max(level_raised_in(&request.entries));
        let result = match self.appends.get_mut().take() {
            Some(appends) if appends.accepts(level) => appends.call(request).await,
            _ => Appends::open(self.client()?, self.peers.request_to(self.node, level, request), level).await,
        };
        match result {
            Ok((appends, reply)) => {
                *self.appends.get_mut() = Some(appends);
                let levels = Levels::stated(reply.levels);
                let last = LastReply { at: Instant::now(), levels, disk: reply.disk() };
                self.peers.followers().note_reply(self.node, last);
                Ok(reply)
            }
            Err(status) => {
                // The replica has another disk, is of another cluster, or lacks the level.
                if status.code() == Code::FailedPrecondition {
                    tracing::debug!(self.node, level, "an append was refused: {}", status.message());
                    self.peers.followers().forget_reply(self.node);
                }
                Err(unreachable(status))
            }
        }
    }

    async fn ask_vote(
        &self,
        asked: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        if !asked.leadership_transfer && !self.peers.may_support(asked.last_log_id) {
            return Err(unreachable("this replica has just started, and another may have more").into());
        }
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
        let vote = Some(append.vote.encode());
        let request = AppendRequest {
            vote,
            previous: append.prev_log_id.encode(),
            entries: append.entries.iter().map(Coded::encode).collect(),
            committed: append.leader_commit.encode(),
            serving: self.peers.is_serving(),
            acknowledged: self.peers.followers().acknowledged(self.node, vote),
        };
        let reply = self.send_append(request).await?;
        let has_succeeded = matches!(reply.result, Some(Appended::Success(_)));
        if has_succeeded && let Some(last) = append.entries.last() {
            self.peers.followers().note_acknowledged(self.node, vote, last.log_id.encode());
        }
        Ok(match reply.result.ok_or_else(|| unreachable("its disk does not answer"))? {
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
        let pages = pages(snapshot.snapshot, self.peers.host.clone());
        let (chunks, stream) = mpsc::channel(1);
        tokio::spawn(send_snapshot(pages, last, chunks));
        tracing::debug!(self.node, level, "sending a snapshot");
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

/// Feeds a snapshot's rows to its call, and then `last`. A stream that ends without that is refused.
async fn send_snapshot(
    mut pages: BoxStream<'static, io::Result<Vec<SnapshotRow>>>,
    last: SnapshotChunk,
    chunks: mpsc::Sender<SnapshotChunk>,
) {
    loop {
        let rows = match pages.try_next().await {
            Ok(Some(rows)) => rows,
            Ok(None) => break,
            Err(error) => {
                tracing::warn!(%error, "a snapshot was not sent");
                return;
            }
        };
        if chunks.send(SnapshotChunk { rows, ..SnapshotChunk::default() }).await.is_err() {
            return;
        }
    }
    chunks.send(last).await.ok();
}
