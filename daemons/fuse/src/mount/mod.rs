//! A mount's life, from its beginning to its end or its handover.

mod handover;
mod handover_session;
mod memory;
mod plain;
mod serving;
mod session;
mod tick;

use cpfs_handover::StateDir;
use cpfs_net::runtime::monitor::Health;
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::options::Options;

/// Serves until the path is unmounted, or until `shutdown`. Either way it then syncs what was written.
pub async fn run(options: Options, health: Health, shutdown: CancellationToken) -> Result<(), Error> {
    match &options.state_dir {
        Some(dir) => handover::run(&options, &StateDir::new(dir.clone()), health, shutdown).await,
        None => plain::run(options, health, shutdown).await,
    }
}
