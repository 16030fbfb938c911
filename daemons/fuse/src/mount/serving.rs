//! The threads that read a session's calls.

use std::io;
use std::path::PathBuf;

use cpfs_net::runtime::monitor::Health;
use fuser::{Session, SessionUnmounter};
use tokio::sync::oneshot;

use crate::error::Error;
use crate::mount_point;
use crate::operations::Adapter;
use crate::options::Options;

/// A session whose calls are being answered.
pub struct Serving {
    path: PathBuf,
    unmounter: SessionUnmounter,
    /// The outcome of the session's thread.
    end: oneshot::Receiver<io::Result<()>>,
}

impl Serving {
    pub fn begin(mut session: Session<Adapter>, options: &Options, health: &Health) -> Result<Self, Error> {
        let path = options.path.clone();
        let unmounter = session.unmount_callable();
        // The session gets a plain thread, since a runtime would wait at exit for a mount that is still in use.
        let (ended, end) = oneshot::channel();
        std::thread::Builder::new()
            .name("fuse".to_owned())
            .spawn(move || ended.send(session.run()))
            .map_err(|error| Error::Failed(path.clone(), error))?;
        mount_point::raise_read_ahead(&path);
        health.set_ready(true);
        tracing::info!(volume = options.volume, zone = options.zone.as_deref().map(display), path = %path.display(), "mounted");
        Ok(Self { path, unmounter, end })
    }

    /// Waits until the path is unmounted.
    pub async fn end(&mut self) -> Result<(), Error> {
        let ended = (&mut self.end).await;
        ended.map_err(io::Error::other).flatten().map_err(|error| Error::Failed(self.path.clone(), error))
    }

    pub async fn unmount(self) -> Result<(), Error> {
        let target = self.path.clone();
        let mut unmounter = self.unmounter;
        let unmounted = tokio::task::spawn_blocking(move || {
            unmounter.unmount().or_else(|_| mount_point::detach(&target))
        });
        unmounted.await.map_err(io::Error::other).flatten().map_err(|error| Error::Failed(self.path, error))
    }
}
