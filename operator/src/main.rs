//! The CPFS operator. `objects` builds what should exist, `status` words what the metadata
//! service reports, `rollout` picks the pods to replace, `certificates` says what to issue, and `reconcile`
//! acts on them all.

mod certificates;
mod election;
mod objects;
mod quantity;
mod reconcile;
mod rollout;
mod status;

use std::net::SocketAddr;
use std::process::ExitCode;

use clap::Parser;
use cpfs_net::runtime::daemon;
use cpfs_net::runtime::monitor::{self, Health};

/// Runs CpfsClusters and DataServerGroups, and the CSI node plugin that mounts their volumes.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(flatten)]
    image: objects::Image,
    #[command(flatten)]
    node_plugin: objects::node_plugin::Settings,
    /// This operator's name in the election, which no other may have
    #[arg(long, value_name = "NAME")]
    identity: String,
    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "[::]:7480")]
    metrics_listen: SocketAddr,
}

/// Why the operator stops.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("cannot watch for signals: {0}")]
    Signals(#[from] std::io::Error),
    #[error("cannot find Kubernetes: {0}; run the operator in a pod, or set KUBECONFIG")]
    Kubernetes(#[from] kube::Error),
    #[error(transparent)]
    Listen(#[from] cpfs_net::runtime::socket::ListenError),
    #[error("the Lease is lost, so another operator may lead; if none does, check the API server")]
    Deposed,
}

async fn run(arguments: Arguments) -> Result<(), Failure> {
    let shutdown = daemon::shutdown_on_signal()?;
    let health = Health::default();
    let mut config = kube::Config::infer().await.map_err(kube::Error::InferConfig)?;
    // A refused eviction would be repeated for minutes, long after the reason for it had passed.
    config.default_retry = false;
    let client = kube::Client::try_from(config)?;
    monitor::serve(arguments.metrics_listen, health.clone())?;
    let mut candidate = election::Candidate::new(client.clone(), arguments.identity);
    // A standby is ready, or an old leader would never be told to make way for it.
    health.set_ready(true);
    let Some(won) = shutdown.run_until_cancelled(candidate.win()).await else { return Ok(()) };
    let context = reconcile::Context::new(client, arguments.image, arguments.node_plugin);
    tokio::select! {
        () = reconcile::run(context, shutdown) => {}
        () = candidate.hold(won) => return Err(Failure::Deposed),
    }
    candidate.resign().await;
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
