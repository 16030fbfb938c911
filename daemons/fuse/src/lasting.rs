//! A mount that outlasts its process: it is taken over if it is there, and is left for a successor.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use cpfs_client::{Client, Trail};
use cpfs_handover::{Connection, Keeper, Process, StateDir};
use cpfs_net::monitor::Health;
use fuser::Session;
use tokio_util::sync::CancellationToken;

use crate::dispatch::Adapter;
use crate::kernel::FuseKernel;
use crate::serving::{self, Serving};
use crate::terms::Terms;
use crate::{Error, Options, mount_point, takeover};

type Begun = (Arc<Client>, Session<Adapter>, Connection);

fn unusable(dir: &StateDir) -> impl Fn(io::Error) -> Error {
    |error| Error::StateDir(dir.path().to_owned(), error)
}

pub async fn run(
    options: &Options,
    dir: &StateDir,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    dir.claim().map_err(unusable(dir))?;
    let kernel = Arc::new(FuseKernel::default());
    let Some(begun) = shutdown.run_until_cancelled(begin(options, dir, kernel.clone())).await else {
        return Ok(());
    };
    let (client, session, connection) = begun?;
    let keep = || Keeper::new(dir, connection, session.as_fd().try_clone_to_owned()?);
    let _keeper = keep()
        .and_then(|keeper| dir.begin_connection(&connection).map(|()| keeper))
        .map_err(unusable(dir))?;
    let mut serving = Serving::begin(session, options, &health)?;
    let served = match shutdown.run_until_cancelled(serving.end()).await {
        Some(ended) => ended,
        None if !connection.can_be_taken_over() => serving.unmount().await,
        None => {
            tracing::info!("leaving the mount to a successor");
            // A call that is dropped is answered with an error, so nothing may be unwound.
            let exit = || std::process::exit(0);
            tokio::select! {
                () = client.leave(|| kernel.stop_calls(), exit) => Ok(()),
                ended = serving.end() => ended,
            }
        }
    };
    health.set_ready(false);
    dir.end_connection().map_err(unusable(dir)).and(served).and(client.close().await.map_err(Error::from))
}

async fn begin(options: &Options, dir: &StateDir, kernel: Arc<FuseKernel>) -> Result<Begun, Error> {
    if let Some((connection, device)) = cpfs_handover::fetch(dir).await.map_err(unusable(dir))? {
        match Trail::load(dir.trail()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                tracing::error!("the last client left no trail, so its mount ends and a new one is made");
            }
            trail => {
                return take_over(options, kernel, trail.map_err(unusable(dir))?, connection, device).await;
            }
        }
    }
    dir.end_connection().map_err(unusable(dir))?;
    let path = mount_point::prepare(&options.path).map_err(unmountable(&options.path))?;
    let client = Client::connect_with_trail(
        options.host.clone(),
        options.client(),
        kernel.clone(),
        Trail::new(dir.trail()),
    )
    .await?;
    let terms = Terms::choose_and_record(&client);
    let session = serving::mount(options, path, &client, &kernel, terms).await?;
    let (version, offered) = kernel.handshake();
    let mounted_by = Process::this().map_err(unusable(dir))?;
    Ok((client, session, Connection { mounted_by, version, offered }))
}

fn unmountable(path: &Path) -> impl Fn(io::Error) -> Error {
    |error| Error::MountPoint(path.to_owned(), error)
}

async fn take_over(
    options: &Options,
    kernel: Arc<FuseKernel>,
    trail: Trail,
    connection: Connection,
    device: OwnedFd,
) -> Result<Begun, Error> {
    tracing::info!(path = %options.path.display(), "taking the mount over");
    let client = Client::succeed(options.host.clone(), options.client(), kernel.clone(), trail)?;
    let failed = |error| Error::Failed(options.path.clone(), error);
    let terms =
        Terms::inherited(&client).ok_or_else(|| failed(io::Error::other("a later release made it")))?;
    let adapter = Adapter::new(client.clone(), kernel.clone(), terms);
    let waiting = adapter.waiting.clone();
    let stale_names = adapter.stale_names.clone();
    let numbering = adapter.numbering;
    let session =
        takeover::session(adapter, serving::config(options), &connection, &device).map_err(failed)?;
    kernel.connect(&session, numbering, options.path.clone()).map_err(failed)?;
    tokio::spawn(serving::watch(options.clone(), client.clone(), waiting));
    client.resume().await;
    stale_names.note_handover();
    Ok((client, session, connection))
}
