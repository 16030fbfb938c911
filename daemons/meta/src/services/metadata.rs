//! Clients' sessions.

use cpfs_proto::client_message::Kind as Heard;
use cpfs_proto::command::Kind;
use cpfs_proto::metadata_server::Metadata;
use cpfs_proto::{ClientMessage, OpenSessionRequest, ServerMessage, SessionId};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::Services;
use crate::metrics;

#[tonic::async_trait]
impl Metadata for Services {
    type AttachStream = UnboundedReceiverStream<Result<ServerMessage, Status>>;

    async fn open_session(
        &self,
        request: Request<OpenSessionRequest>,
    ) -> Result<Response<SessionId>, Status> {
        let volume = request.into_inner().volume;
        self.0.with(|coordinator| coordinator.require_serving())??;
        let session = self.0.propose(Kind::OpenSession(volume.clone())).await?.subject;
        let root = self.0.store.rows.read().volume_named(&volume)?.root;
        Ok(Response::new(SessionId {
            session,
            cluster: self.0.peers.cluster.get().cloned().unwrap_or_default(),
            root,
        }))
    }

    async fn attach(
        &self,
        request: Request<Streaming<ClientMessage>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let (active, mut messages) = (self.0.clone(), request.into_inner());
        let Some(ClientMessage { kind: Some(Heard::Hello(hello)) }) = messages.message().await? else {
            return Err(Status::invalid_argument("a session's stream must begin with Hello"));
        };
        active.confirm().await?;
        let (session, (stream, outgoing)) = (hello.session, mpsc::unbounded_channel());
        // Weak, so that the stream ends as soon as the coordinator lets go of it.
        let own_stream = stream.downgrade();
        active.attach(hello, stream)?;
        tokio::spawn(async move {
            let requests = metrics::REQUESTS.with_label_values::<&str>(&[]);
            loop {
                let message = match messages.message().await.ok().flatten().and_then(|message| message.kind) {
                    Some(Heard::KeepAlive(_)) if active.confirm().await.is_err() => None,
                    message => message,
                };
                requests.inc_by(matches!(message, Some(Heard::Request(_))).into());
                if !active.hear(session, &own_stream, message) {
                    return;
                }
            }
        });
        Ok(Response::new(outgoing.into()))
    }
}
