//! The CSI driver of CPFS: one controller for a Kubernetes cluster, and a plugin and a mounter on each node.

mod call;
mod capability;
mod capacity;
mod client;
mod clone;
mod clusters;
mod controller;
mod credentials;
mod error;
mod health;
mod identity;
mod mount_options;
mod mount_point;
mod mount_table;
mod mounter;
mod mounts;
mod node;
mod parameters;
mod registration;
mod serve;
mod stager;
mod volume_id;

mod csi {
    tonic::include_proto!("csi.v1");
}

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use cpfs_net::runtime::daemon;
use cpfs_net::runtime::monitor::{self, Health};

use crate::clusters::Clusters;
use crate::serve::ServeError;

/// The CSI driver of CPFS.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    role: Role,
    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, global = true, value_name = "ADDR", default_value = "[::]:7480")]
    metrics_listen: SocketAddr,
}

// The part of the driver that this process is.
#[derive(Subcommand)]
enum Role {
    /// Creates, clones and deletes volumes for the provisioner
    Controller {
        /// The Unix socket to serve CSI on
        #[arg(long, value_name = "PATH")]
        socket: PathBuf,
    },
    /// Mounts volumes for the kubelet
    Node(node::Settings),
    /// Runs the clients of this node's mounts
    Mounter(mounter::Settings),
}

async fn run(arguments: Arguments) -> Result<(), ServeError> {
    let shutdown = daemon::shutdown_on_signal().map_err(ServeError::Signals)?;
    let health = Health::default();
    let clusters = async { kube::Client::try_default().await.map(Clusters::new) };
    monitor::serve(arguments.metrics_listen, health.clone())?;
    match arguments.role {
        Role::Controller { socket } => serve::controller(&socket, clusters.await?, health, shutdown).await,
        Role::Node(settings) => serve::node(settings, clusters.await?, health, shutdown).await,
        Role::Mounter(settings) => mounter::run(settings, health, shutdown).await.map_err(ServeError::Mounts),
    }
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    daemon::init_logging();
    match run(arguments).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cpfs-csi: {error}");
            ExitCode::FAILURE
        }
    }
}
