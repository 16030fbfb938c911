//! The stream on which a leader sends a follower its entries.

use std::time::Duration;

use cpfs_proto::replication_client::ReplicationClient;
use cpfs_proto::{AppendReply, AppendRequest};
use futures::{Stream, StreamExt, stream};
use openraft::raft::AppendEntriesRequest;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::Channel;
use tonic::{Request, Status, Streaming};

use super::Types;

/// How long the news of a commit waits for an entry to go with. Followers serve nobody, so nobody waits for
/// it.
const LINGER: Duration = Duration::from_millis(20);

/// An open stream of appends to one follower. Each request on it has one reply, and they take turns.
pub struct Appends {
    requests: mpsc::UnboundedSender<AppendRequest>,
    replies: Streaming<AppendReply>,
    /// The feature level that the follower accepted when the stream was opened.
    level: u32,
}

impl Appends {
    /// Opens a stream with its first request, and waits for the reply to that.
    pub async fn open(
        mut client: ReplicationClient<Channel>,
        first: Request<AppendRequest>,
        level: u32,
    ) -> Result<(Self, AppendReply), Status> {
        let (requests, queue) = mpsc::unbounded_channel();
        let (headers, extensions, first) = first.into_parts();
        requests.send(first).ok();
        let request = Request::from_parts(headers, extensions, UnboundedReceiverStream::new(queue));
        let replies = client.append(request).await?.into_inner();
        Self { requests, replies, level }.reply().await
    }

    /// Whether entries of this feature level may be sent on the stream.
    pub fn accepts(&self, level: u32) -> bool {
        self.level >= level
    }

    /// The stream is given back only with the reply, so a call that is dropped cannot leave its reply to the
    /// next.
    pub async fn call(self, request: AppendRequest) -> Result<(Self, AppendReply), Status> {
        self.requests.send(request).ok();
        self.reply().await
    }

    async fn reply(mut self) -> Result<(Self, AppendReply), Status> {
        let reply =
            self.replies.message().await?.ok_or_else(|| Status::unavailable("the stream has ended"))?;
        Ok((self, reply))
    }
}

/// Leaves out a request with no entries if another soon follows it. The later one says all that it did.
pub fn coalesced(
    requests: impl Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
) -> impl Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static {
    let next = |mut requests: stream::Fuse<_>| async move {
        let mut request: AppendEntriesRequest<Types> = requests.next().await?;
        let deadline = Instant::now() + LINGER;
        while request.entries.is_empty()
            && let Ok(Some(later)) = timeout_at(deadline, requests.next()).await
        {
            request = later;
        }
        Some((request, requests))
    };
    Box::pin(stream::unfold(requests.fuse(), next))
}
