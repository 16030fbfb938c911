//! The server, as the driver and its tasks share it, and waiting for its disk. They all run on one thread.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cpfs_net::transport::Host;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::futures::Notified;
use tokio::sync::{Notify, Semaphore, watch};

use super::stalls::StallWatch;
use crate::server::Server;
use crate::storage::{Blocked, Load, Loaded};

/// The most threads that run loads at once.
const LOADING_THREADS: usize = 64;
/// The most of those that one try of one request takes.
const THREADS_PER_TRY: usize = 16;

/// The error that ends a task when the disk has failed. [`SharedServer::take`] returns the cause.
pub struct Stopped;

/// What a step that was blocked is waiting for.
pub struct Wait {
    /// If there are none, it waits for the store's next job to end.
    loads: Vec<Load>,
    progress: u64,
}

/// The server behind its lock.
pub struct SharedServer {
    /// After an error nobody gets at the server again: the kernel may have dropped what it could not write.
    server: Mutex<io::Result<Server>>,
    host: Arc<dyn Host>,
    /// Tells the driver that there may be something to commit or to send.
    changed: Notify,
    /// Counts the store's jobs that have ended.
    progress: watch::Sender<u64>,
    loading_threads: Arc<Semaphore>,
    loads: StallWatch,
}

impl SharedServer {
    pub fn new(server: Server, host: Arc<dyn Host>) -> Self {
        Self {
            server: Mutex::new(Ok(server)),
            host,
            changed: Notify::new(),
            progress: watch::Sender::new(0),
            loading_threads: Arc::new(Semaphore::new(LOADING_THREADS)),
            loads: StallWatch::new(),
        }
    }

    pub fn with<T>(&self, step: impl FnOnce(&mut Server) -> T) -> Result<T, Stopped> {
        self.server.lock().as_mut().map(step).map_err(|_| Stopped)
    }

    /// Runs a step whose error stops the server.
    pub fn try_with<T>(&self, step: impl FnOnce(&mut Server) -> io::Result<T>) -> Result<T, Stopped> {
        self.with(step)?.map_err(|error| {
            *self.server.lock() = Err(error);
            self.changed.notify_one();
            Stopped
        })
    }

    /// Does as [`Self::with`] does, and wakes the driver. A task uses it for any step that may leave the driver work.
    pub fn update<T>(&self, step: impl FnOnce(&mut Server) -> T) -> Result<T, Stopped> {
        self.changed.notify_one();
        self.with(step)
    }

    /// Completes when a task has called [`Self::update`].
    pub fn updated(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Tries a step once, with what has been loaded for it. It does not wake the driver.
    pub fn attempt<T>(
        &self,
        loaded: &mut Loaded,
        step: impl FnOnce(&mut Server) -> Result<T, Blocked>,
    ) -> Result<Result<T, Wait>, Stopped> {
        let (result, loads) = self.with(|server| server.with_loaded(loaded, step))?;
        Ok(result.map_err(|Blocked| Wait { loads, progress: *self.progress.borrow() }))
    }

    /// Does as [`Self::attempt`] does, for a task.
    pub fn attempt_update<T>(
        &self,
        loaded: &mut Loaded,
        step: impl FnOnce(&mut Server) -> Result<T, Blocked>,
    ) -> Result<Result<T, Wait>, Stopped> {
        self.changed.notify_one();
        self.attempt(loaded, step)
    }

    /// Tries a step until it is not blocked.
    pub async fn unblock<T>(
        &self,
        loaded: &mut Loaded,
        mut step: impl FnMut(&mut Server) -> Result<T, Blocked>,
    ) -> Result<T, Stopped> {
        loop {
            match self.attempt_update(loaded, &mut step)? {
                Ok(value) => return Ok(value),
                Err(wait) => self.wait(loaded, wait).await?,
            }
        }
    }

    /// Completes when a step that was blocked is worth trying again.
    pub async fn wait(&self, loaded: &mut Loaded, Wait { mut loads, progress }: Wait) -> Result<(), Stopped> {
        if loads.is_empty() {
            return self
                .progress
                .subscribe()
                .wait_for(|now| *now > progress)
                .await
                .map(drop)
                .map_err(|_| Stopped);
        }
        // Neighbours stay on one thread, where the kernel sees them as a run and reads ahead.
        let per_thread = loads.len().div_ceil(THREADS_PER_TRY);
        let mut threads = Vec::new();
        while !loads.is_empty() {
            let share = loads.split_off(loads.len().saturating_sub(per_thread));
            threads.push(async {
                let thread = self.loading_threads.clone().acquire_owned().await;
                let running = self.loads.begin();
                let run = move || {
                    let _held = (thread, running);
                    Ok(share.into_iter().map(Load::run).collect::<Vec<_>>())
                };
                self.host.blocking(run).await
            });
        }
        for ends in join_all(threads).await {
            self.try_with(|server| {
                for end in ends? {
                    server.store().finish_load(loaded, end)?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Wakes the steps that are waiting for the store.
    pub fn note_progress(&self) {
        self.progress.send_modify(|progress| *progress += 1);
    }

    pub fn loads_stalled_for(&self) -> Duration {
        self.loads.stalled_for()
    }

    /// Takes the server, or why it stopped. Nobody gets at it after this.
    pub fn take(&self) -> io::Result<Server> {
        std::mem::replace(&mut *self.server.lock(), Err(io::Error::other("closed")))
    }
}
