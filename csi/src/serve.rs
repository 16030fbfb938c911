//! Puts the gRPC services on their Unix sockets, until shutdown.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use cpfs_net::runtime::monitor::Health;
use tokio::net::UnixListener;
use tokio_stream::wrappers::UnixListenerStream;
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;
use tonic::transport::server::Router;

use crate::clusters::Clusters;
use crate::controller::ControllerService;
use crate::csi::controller_server::ControllerServer;
use crate::csi::identity_server::IdentityServer;
use crate::csi::node_server::NodeServer;
use crate::identity::IdentityService;
use crate::mounts::Mounts;
use crate::node::{NodeService, Settings};
use crate::registration;
use crate::stager::Stager;

const KEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Why the driver stops serving, or cannot begin.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("cannot watch for signals: {0}")]
    Signals(io::Error),
    #[error("cannot find Kubernetes: {0}; run the driver in a pod, or set KUBECONFIG")]
    Kubernetes(#[from] kube::Error),
    #[error(transparent)]
    Metrics(#[from] cpfs_net::runtime::socket::ListenError),
    #[error("{0:?} has no plugins_registry folder; set the chart's kubeletDir to the kubelet's --root-dir")]
    NotKubeletDir(PathBuf),
    #[error("cannot listen on {0:?}: {1}; choose a short path in a writable folder")]
    Socket(PathBuf, io::Error),
    #[error("cannot list the node's mounts: {0}; --mounts-dir must name a folder of the node's")]
    Mounts(io::Error),
    #[error("cannot serve gRPC: {0}")]
    Grpc(#[from] tonic::transport::Error),
    #[error("the kubelet refused the plugin: {0}; its log says more")]
    Refused(String),
}

/// A listening socket whose file goes when it does, which is how the kubelet learns of it.
struct Socket(PathBuf);

impl Socket {
    fn bind(path: &Path) -> Result<(Self, UnixListener), ServeError> {
        let bind = || {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            if fs::symlink_metadata(path).is_ok_and(|old| is_socket(&old)) {
                fs::remove_file(path)?;
            }
            UnixListener::bind(path)
        };
        let listener = bind().map_err(|cause| ServeError::Socket(path.to_owned(), cause))?;
        Ok((Self(path.to_owned()), listener))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // If it stays, the next start replaces it.
        let _ = fs::remove_file(&self.0);
    }
}

fn is_socket(file: &fs::Metadata) -> bool {
    std::os::unix::fs::FileTypeExt::is_socket(&file.file_type())
}

async fn serve(router: Router, listener: UnixListener) -> Result<(), ServeError> {
    Ok(router.serve_with_incoming(UnixListenerStream::new(listener)).await?)
}

/// Calls in flight at shutdown are dropped; their callers repeat them.
pub async fn controller(
    socket: &Path,
    clusters: Clusters,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), ServeError> {
    let (_socket, listener) = Socket::bind(socket)?;
    let router = Server::builder()
        .add_service(IdentityServer::new(IdentityService))
        .add_service(ControllerServer::new(ControllerService::new(clusters)));
    health.set_ready(true);
    tracing::info!(?socket, "serving the controller");
    shutdown.run_until_cancelled(serve(router, listener)).await.unwrap_or(Ok(()))
}

pub async fn node(
    settings: Settings,
    clusters: Clusters,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), ServeError> {
    let registry = settings.kubelet_dir.join("plugins_registry");
    if !registry.is_dir() {
        return Err(ServeError::NotKubeletDir(settings.kubelet_dir));
    }
    let mounts = Arc::new(Mounts::new(&settings.mounts));
    mounts.keep_all().await.map_err(ServeError::Mounts)?;
    // The kubelet calls the first socket as soon as it sees the second.
    let (_socket, listener) = Socket::bind(&settings.socket)?;
    let (_announcement, registry_listener) = Socket::bind(&registry.join(registration::socket_name()))?;

    let stager = Stager::new(
        clusters.clone(),
        mounts.clone(),
        settings.node_name.clone(),
        settings.scratch_dir.clone(),
    );
    let (registration, mut refusals) = registration::service(&settings.socket, health);
    let router = Server::builder()
        .add_service(IdentityServer::new(IdentityService))
        .add_service(NodeServer::new(NodeService::new(settings, stager, clusters.clone())));
    tokio::select! {
        outcome = serve(router, listener) => outcome,
        outcome = serve(Server::builder().add_service(registration), registry_listener) => outcome,
        Some(why) = refusals.recv() => Err(ServeError::Refused(why)),
        () = crate::credentials::keep_renewed(&mounts, &clusters) => Ok(()),
        outcome = keep(&mounts) => outcome.map_err(ServeError::Mounts),
        () = shutdown.cancelled() => Ok(()),
    }
}

async fn keep(mounts: &Mounts) -> io::Result<()> {
    loop {
        tokio::time::sleep(KEEP_INTERVAL).await;
        mounts.keep_all().await?;
    }
}
