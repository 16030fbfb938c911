//! Clients' sessions: opening one, and attaching its stream.

use std::sync::LazyLock;
use std::time::Duration;

use cpfs_net::runtime::monitor::counters;
use cpfs_net::transport::Caller;
use cpfs_proto::client_message::Kind as FromClient;
use cpfs_proto::command::Kind;
use cpfs_proto::metadata_server::Metadata;
use cpfs_proto::{ClientMessage, ClusterRecord, OpenSession, OpenSessionRequest, ServerMessage, SessionId};
use futures::StreamExt;
use futures::stream::BoxStream;
use prometheus::IntCounterVec;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::guard::pass_of;
use super::{Services, hello};
use crate::failure::Failure;
use crate::leader::Active;

const HELLO_TIMEOUT: Duration = Duration::from_secs(15);
/// A client that leaves more than this many messages unread is not heard until it reads some.
const UNREAD_MESSAGES: u64 = 64;

static REQUESTS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("cpfs_meta_requests_total", "Requests from clients' sessions.", &[]));

#[tonic::async_trait]
impl Metadata for Services {
    type AttachStream = BoxStream<'static, Result<ServerMessage, Status>>;

    async fn open_session(
        &self,
        request: Request<OpenSessionRequest>,
    ) -> Result<Response<SessionId>, Status> {
        let active = &self.active;
        let pass = pass_of(&request)?;
        let OpenSessionRequest { volume, shard, levels } = request.into_inner();
        if shard != active.shard() {
            return Err(Status::unavailable(format!("it is a server of shard {}", active.shard())));
        }
        active.with_coordinator(|coordinator| coordinator.require_serving())??;
        active.confirm().await?;
        active.with_coordinator(|coordinator| coordinator.require_client_level(levels))??;
        let named = active.rows().volume_named(&volume);
        // A client learns nothing of other volumes, not even that there are none.
        if !pass.identity.may_open(named.as_ref().map_or(0, |record| record.root)) {
            return Err(Status::permission_denied(
                "the credential is for another volume, or for one that has been deleted",
            ));
        }
        let record = named?;
        active.with_coordinator(|coordinator| coordinator.require_room_for_session(record.id()))??;
        let open = OpenSession { volume: record.id, read_only: pass.identity.is_read_only() };
        let session = active.propose(Kind::OpenSession(open)).await?.subject;
        let ClusterRecord { uuid: cluster, hash_key_low, hash_key_high, .. } = active.rows().cluster()?;
        Ok(Response::new(SessionId { session, cluster, root: record.root, hash_key_low, hash_key_high }))
    }

    async fn attach(
        &self,
        request: Request<Streaming<ClientMessage>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let address = request.extensions().get().and_then(|caller: &Caller| caller.address);
        let active = self.active.clone();
        let pass = pass_of(&request)?;
        let mut incoming = request.into_inner();
        let budget = self.hello_budgets.of(pass.identity);
        let hello = timeout(HELLO_TIMEOUT, hello::read(&mut incoming, budget)).await;
        let hello = hello.map_err(|_| Status::deadline_exceeded("the Hello took too long"))??;
        active.confirm().await?;
        let session = hello.session();
        let (stream, outgoing) = mpsc::unbounded_channel();
        // Weak, so that the stream ends as soon as the term lets go of it.
        let own_stream = stream.downgrade();
        active.attach(hello, pass.identity, address, stream)?;

        // The sequence number of the last message that gRPC has taken to send.
        let (set_taken, mut taken) = watch::channel(0);
        tokio::spawn(async move {
            let requests = REQUESTS.with_label_values::<&str>(&[]);
            loop {
                let message = next_message(&active, &mut incoming).await;
                if let Ok(Some(FromClient::Request(_))) = message {
                    requests.inc();
                }
                let Some(sent) = active.receive(session, &own_stream, message) else { return };
                taken.wait_for(|taken| taken + UNREAD_MESSAGES >= sent).await.ok();
            }
        });
        let outgoing = UnboundedReceiverStream::new(outgoing).inspect(move |message| {
            // The call counts against its connection's limit until the stream ends.
            let _pass = &pass;
            if let Ok(message) = message {
                set_taken.send_replace(message.sequence);
            }
        });
        Ok(Response::new(outgoing.map(|message| Ok(message?)).boxed()))
    }
}

/// The client's next message, or `None` if its stream is to end.
async fn next_message(
    active: &Active,
    incoming: &mut Streaming<ClientMessage>,
) -> Result<Option<FromClient>, Failure> {
    let message = incoming.message().await?.and_then(|message| message.kind);
    // A keep-alive renews the session's lease, which a deposed server must not do.
    if matches!(message, Some(FromClient::KeepAlive(_))) && active.confirm().await.is_err() {
        return Ok(None);
    }
    Ok(message)
}
