//! The server, as the driver and its errands share it. They all run on one thread.

use std::io;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::server::Server;

/// The disk has failed.
pub struct Stopped;

pub struct Shared {
    server: Mutex<io::Result<Server>>,
    /// Tells the driver that there may be something to commit or to send.
    pub stirred: Notify,
}

impl Shared {
    pub fn new(server: Server) -> Self {
        Self { server: Mutex::new(Ok(server)), stirred: Notify::new() }
    }

    /// After an error nobody gets at the server again: the kernel may have dropped what it could not write.
    pub fn with<T>(&self, step: impl FnOnce(&mut Server) -> io::Result<T>) -> Result<T, Stopped> {
        let mut server = self.server.lock();
        let working = server.as_mut().map_err(|_| Stopped)?;
        working.catch_up().and_then(|()| step(working)).map_err(|error| {
            *server = Err(error);
            Stopped
        })
    }

    /// Likewise, from outside the driver.
    pub fn step<T>(&self, step: impl FnOnce(&mut Server) -> io::Result<T>) -> Result<T, Stopped> {
        self.stirred.notify_one();
        self.with(step)
    }

    /// Returns why the server stopped, if it did so of itself.
    pub fn close(&self) -> io::Result<()> {
        std::mem::replace(&mut *self.server.lock(), Err(io::Error::other("closed")))?.empty_journal()
    }
}
