//! Data servers' heartbeats.

use std::net::SocketAddr;

use cpfs_net::transport::Caller;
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
            let unknown = || Status::invalid_argument("the server's address is unknown");
            let source = source.ok_or_else(unknown)?;
            let port = u16::try_from(heartbeat.port).map_err(|_| unknown())?;
            heartbeat.address = SocketAddr::new(source.ip().to_canonical(), port).to_string();
        }
        self.active.confirm().await?;
        Ok(Response::new(self.active.with_coordinator(|coordinator| coordinator.heartbeat(heartbeat))??))
    }
}
