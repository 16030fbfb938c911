//! The CPFS operator. `objects` builds what should exist, `status` words what the metadata
//! service reports, and `reconcile` is the only part that talks to anything.

mod objects;
mod reconcile;
mod status;

use std::net::SocketAddr;
use std::process::ExitCode;

use clap::Parser;
use cpfs_net::daemon;
use cpfs_net::monitor::{self, Health};

/// Runs CpfsClusters and DataServerGroups, and the CSI node plugin that mounts their volumes.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(flatten)]
    image: objects::Image,
    #[command(flatten)]
    node_plugin: objects::node_plugin::Settings,
    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "[::]:7480")]
    metrics_listen: SocketAddr,
}

#[derive(Debug, thiserror::Error)]
enum StartError {
    #[error("cannot watch for signals: {0}")]
    Signals(#[from] std::io::Error),
    #[error("cannot find Kubernetes: {0}; run the operator in a pod, or set KUBECONFIG")]
    Kubernetes(#[from] kube::Error),
    #[error(transparent)]
    Listen(#[from] cpfs_net::socket::ListenError),
}

async fn run(arguments: Arguments) -> Result<(), StartError> {
    let (shutdown, health) = (daemon::shutdown_on_signal()?, Health::default());
    let client = kube::Client::try_default().await?;
    monitor::serve(arguments.metrics_listen, health.clone())?;
    let context = reconcile::Context::new(client, arguments.image, arguments.node_plugin);
    reconcile::run(context, health, shutdown).await;
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    daemon::init_logging();
    match run(arguments).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cpfs-operator: {error}");
            ExitCode::FAILURE
        }
    }
}
