//! Data servers' heartbeats.

use std::net::SocketAddr;

use cpfs_net::Caller;
use cpfs_proto::registry_server::Registry;
use cpfs_proto::{HeartbeatReply, HeartbeatRequest};
use tonic::{Request, Response, Status};

use super::Services;

#[tonic::async_trait]
impl Registry for Services {
    async fn heartbeat(
        &self,
        request: Request<HeartbeatRequest>,
    ) -> Result<Response<HeartbeatReply>, Status> {
        let source = request.extensions().get().and_then(|caller: &Caller| caller.address);
        let mut heartbeat = request.into_inner();
        if heartbeat.address.is_empty() {
            let known = source.zip(u16::try_from(heartbeat.port).ok());
            let (source, port) =
                known.ok_or_else(|| Status::invalid_argument("the server's address is unknown"))?;
            heartbeat.address = SocketAddr::new(source.ip().to_canonical(), port).to_string();
        }
        self.0.confirm().await?;
        Ok(Response::new(self.0.with(|coordinator| coordinator.heartbeat(heartbeat))??))
    }
}
