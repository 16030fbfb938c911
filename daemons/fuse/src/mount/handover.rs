//! A mount that has a state directory, and so outlasts its process.
//!
//! The *handover log* holds what the client's successor must know, and a *keeper* is a process that holds the
//! connection's descriptor open. `cpfs_handover` describes the directory.
//!
//! 1. The process becomes the directory's owner, which fails while another client is running.
//! 2. If a keeper has a live connection and there is a handover log, the process takes that mount over.
//!    Otherwise it makes a new one.
//! 3. It becomes a keeper itself, records the connection, and serves.
//! 4. At a shutdown it leaves the mount to a successor and exits. If the kernel cannot repeat calls, or the path
//!    is unmounted, it ends the connection instead.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use cpfs_client::{Client, HandoverLog};
use cpfs_handover::{Connection, Keeper, Process, StateDir};
use cpfs_net::runtime::monitor::Health;
use fuser::Session;
use tokio_util::sync::CancellationToken;

use super::serving::Serving;
use super::session::Mount;
use crate::calls::Handshake;
use crate::error::Error;
use crate::kernel::KernelCaches;
use crate::mount_point;
use crate::operations::Adapter;
use crate::options::Options;
use crate::terms::Terms;

/// A mount that has been made or taken over, and is not served yet.
struct Begun {
    mount: Mount,
    session: Session<Adapter>,
    connection: Connection,
}

pub async fn run(
    options: &Options,
    dir: &StateDir,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    dir.become_owner().map_err(unusable(dir))?;
    let Some(begun) = shutdown.run_until_cancelled(begin(options, dir)).await else { return Ok(()) };
    let Begun { mount, session, connection } = begun?;
    let _keeper = keep(dir, connection, &session).map_err(unusable(dir))?;
    let mut serving = Serving::begin(session, options, &health)?;
    let served = match shutdown.run_until_cancelled(serving.end()).await {
        Some(ended) => ended,
        None if !connection.can_be_handed_over() => serving.unmount().await,
        None => {
            tracing::info!("leaving the mount to a successor");
            tokio::select! {
                () = mount.hand_over() => Ok(()),
                ended = serving.end() => ended,
            }
        }
    };
    health.set_ready(false);
    let ended = dir.end_connection().map_err(unusable(dir));
    let closed = mount.close().await;
    ended.and(served).and(closed)
}

async fn begin(options: &Options, dir: &StateDir) -> Result<Begun, Error> {
    if let Some((connection, device)) = cpfs_handover::fetch(dir).await.map_err(unusable(dir))? {
        match HandoverLog::load(dir.handover_log()) {
            Ok(log) => return take_over(options, log, connection, device).await,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                tracing::error!(
                    "the last client left no handover log, so its mount ends and a new one is made"
                );
            }
            Err(error) => return Err(unusable(dir)(error)),
        }
    }
    make(options, dir).await
}

async fn make(options: &Options, dir: &StateDir) -> Result<Begun, Error> {
    dir.end_connection().map_err(unusable(dir))?;
    let path = mount_point::prepare(&options.path)
        .map_err(|error| Error::MountPoint(options.path.clone(), error))?;
    let kernel = Arc::new(KernelCaches::default());
    let log = HandoverLog::new(dir.handover_log());
    let client =
        Client::connect_with_handover_log(options.host.clone(), options.client(), kernel.clone(), log)
            .await?;
    let terms = Terms::choose_and_record(&client);
    let mount = Mount::new(client, kernel, terms);
    let session = mount.make(&Options { path, ..options.clone() }).await?;
    let Handshake { version, offered } = mount.handshake();
    let mounted_by = Process::this().map_err(unusable(dir))?;
    Ok(Begun { mount, session, connection: Connection { mounted_by, version, offered } })
}

async fn take_over(
    options: &Options,
    log: HandoverLog,
    connection: Connection,
    device: OwnedFd,
) -> Result<Begun, Error> {
    tracing::info!(path = %options.path.display(), "taking the mount over");
    let kernel = Arc::new(KernelCaches::default());
    let client = Client::take_over(options.host.clone(), options.client(), kernel.clone(), log)?;
    let Some(terms) = Terms::recorded(&client) else {
        return Err(Error::Failed(options.path.clone(), io::Error::other("a later release made it")));
    };
    let mount = Mount::new(client, kernel, terms);
    let session = mount.take_over(options, &connection, &device).await?;
    Ok(Begun { mount, session, connection })
}

/// Makes this process a keeper, and only then records the connection for others to fetch.
fn keep(dir: &StateDir, connection: Connection, session: &Session<Adapter>) -> io::Result<Keeper> {
    let keeper = Keeper::new(dir, connection, session.as_fd().try_clone_to_owned()?)?;
    dir.begin_connection(&connection)?;
    Ok(keeper)
}

fn unusable(dir: &StateDir) -> impl Fn(io::Error) -> Error {
    |error| Error::StateDir(dir.path().to_owned(), error)
}
