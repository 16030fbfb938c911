//! The server, as the driver and its tasks share it. They all run on one thread.

use std::io;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::server::Server;

/// The error that ends a task when the disk has failed. [`SharedServer::close`] returns the cause.
pub struct Stopped;

/// The server behind its lock.
pub struct SharedServer {
    /// After an error nobody gets at the server again: the kernel may have dropped what it could not write.
    server: Mutex<io::Result<Server>>,
    /// Tells the driver that there may be something to commit or to send.
    changed: Notify,
}

impl SharedServer {
    pub fn new(server: Server) -> Self {
        Self { server: Mutex::new(Ok(server)), changed: Notify::new() }
    }

    /// Brings the server's files up to date with its journal, and runs a step on it.
    pub fn with<T>(&self, step: impl FnOnce(&mut Server) -> io::Result<T>) -> Result<T, Stopped> {
        let mut server = self.server.lock();
        let working = server.as_mut().map_err(|_| Stopped)?;
        match working.apply_logged().and_then(|()| step(working)) {
            Ok(value) => Ok(value),
            Err(error) => {
                *server = Err(error);
                Err(Stopped)
            }
        }
    }

    /// Does as [`Self::with`] does, and wakes the driver. A task uses it for any step that may leave the driver work.
    pub fn update<T>(&self, step: impl FnOnce(&mut Server) -> io::Result<T>) -> Result<T, Stopped> {
        self.changed.notify_one();
        self.with(step)
    }

    /// Completes when a task has called [`Self::update`].
    pub fn updated(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Empties the journal and drops the server. Returns why the server stopped, if it did so of itself.
    pub fn close(&self) -> io::Result<()> {
        std::mem::replace(&mut *self.server.lock(), Err(io::Error::other("closed")))?.empty_journal()
    }
}
