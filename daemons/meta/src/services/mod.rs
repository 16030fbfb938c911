//! The gRPC services for administrators, clients, data servers and other shards. Only the active server answers.
//!
//! A [`Failure`] from the layers below becomes a gRPC status here.

mod admin;
mod guard;
mod hello;
mod metadata;
pub mod overview;
mod registry;
mod settings;
mod shards;

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;

use cpfs_layout::limits::CLIENT_MESSAGE_BYTES;
use cpfs_net::transport::{GRPC_MESSAGE_BYTES, Listener};
use cpfs_proto::admin_server::AdminServer;
use cpfs_proto::metadata_server::MetadataServer;
use cpfs_proto::registry_server::RegistryServer;
use cpfs_proto::replication_server::ReplicationServer;
use cpfs_proto::shards_server::ShardsServer;
use futures::StreamExt;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::service::interceptor::InterceptedService as Guarded;

use self::hello::HelloBudgets;
use crate::failure::Failure;
use crate::leader::Active;
use crate::replicated::service::ReplicationService;
use crate::replicated::state::Fault;

/// The implementation of every service but replication.
#[derive(Clone)]
pub struct Services {
    active: Arc<Active>,
    /// The file of the CA with which to issue credentials.
    authority: Option<PathBuf>,
    hello_budgets: Arc<HelloBudgets>,
}

impl Services {
    pub fn new(active: Arc<Active>, authority: Option<PathBuf>) -> Self {
        Self { active, authority, hello_budgets: Arc::default() }
    }

    /// Serves these and the replication service until `stop`.
    pub async fn serve(self, listener: Listener, replication: ReplicationService, stop: CancellationToken) {
        let replication = ReplicationServer::new(replication).max_decoding_message_size(GRPC_MESSAGE_BYTES);
        let metadata = MetadataServer::new(self.clone()).max_decoding_message_size(CLIENT_MESSAGE_BYTES);
        let shards = ShardsServer::new(self.clone()).max_decoding_message_size(GRPC_MESSAGE_BYTES);
        let mut router = tonic::transport::Server::builder()
            .initial_stream_window_size(4 << 20)
            .initial_connection_window_size(8 << 20)
            .add_service(Guarded::new(replication, guard::servers))
            .add_service(Guarded::new(metadata, guard::clients))
            .add_service(Guarded::new(shards, guard::servers));
        if self.active.shard() == 0 {
            router = router
                .add_service(RegistryServer::with_interceptor(self.clone(), guard::servers))
                .add_service(AdminServer::with_interceptor(self, guard::administrators));
        }
        let connections = listener.map(Ok::<_, Infallible>);
        if let Some(Err(error)) = stop.run_until_cancelled(router.serve_with_incoming(connections)).await {
            tracing::error!(%error, "cannot serve");
        }
    }
}

impl From<Fault> for Status {
    fn from(fault: Fault) -> Self {
        Failure::from(fault).into()
    }
}
