//! A mount that has no state directory, and so ends with its process.

use std::sync::Arc;

use cpfs_client::Client;
use cpfs_net::runtime::monitor::Health;
use tokio_util::sync::CancellationToken;

use super::serving::Serving;
use super::session::Mount;
use crate::error::Error;
use crate::kernel::KernelCaches;
use crate::mount_point;
use crate::options::Options;
use crate::terms::Terms;

pub async fn run(options: Options, health: Health, shutdown: CancellationToken) -> Result<(), Error> {
    let path = mount_point::prepare(&options.path)
        .map_err(|error| Error::MountPoint(options.path.clone(), error))?;
    let options = Options { path, ..options };
    let kernel = Arc::new(KernelCaches::default());
    let connect = Client::connect(options.host.clone(), options.client(), kernel.clone());
    let Some(connected) = shutdown.run_until_cancelled(connect).await else { return Ok(()) };
    let mount = Mount::new(connected?, kernel, Terms::Current);
    let served = serve(&mount, &options, &health, &shutdown).await;
    health.set_ready(false);
    let closed = mount.close().await;
    served.and(closed)
}

async fn serve(
    mount: &Mount,
    options: &Options,
    health: &Health,
    shutdown: &CancellationToken,
) -> Result<(), Error> {
    let session = mount.make(options).await?;
    let mut serving = Serving::begin(session, options, health)?;
    match shutdown.run_until_cancelled(serving.end()).await {
        Some(ended) => ended,
        None => serving.unmount().await,
    }
}
