//! Running the store's jobs on the host's blocking threads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cpfs_net::transport::Host;
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use tokio::sync::Semaphore;

use super::stalls::StallWatch;
use crate::storage::{Job, JobEnd, JobKind};

/// The most threads that direct writes take at once, and the most that syncs do. The journal thus always finds one.
const THREADS_PER_KIND: usize = 24;

/// The jobs that have been started and have not been taken back.
pub struct RunningJobs {
    host: Arc<dyn Host>,
    running: FuturesUnordered<BoxFuture<'static, io::Result<JobEnd>>>,
    write_threads: Arc<Semaphore>,
    sync_threads: Arc<Semaphore>,
    log_steps: StallWatch,
    writes: StallWatch,
}

impl RunningJobs {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self {
            host,
            running: FuturesUnordered::new(),
            write_threads: Arc::new(Semaphore::new(THREADS_PER_KIND)),
            sync_threads: Arc::new(Semaphore::new(THREADS_PER_KIND)),
            log_steps: StallWatch::new(),
            writes: StallWatch::new(),
        }
    }

    /// The job begins once [`Self::next`] is polled.
    pub fn start(&mut self, job: Job) {
        let (threads, watch) = match job.kind {
            JobKind::Log => (None, Some(self.log_steps.clone())),
            JobKind::Write => (Some(self.write_threads.clone()), Some(self.writes.clone())),
            JobKind::Sync => (Some(self.sync_threads.clone()), None),
            JobKind::Background => (None, None),
        };
        let host = self.host.clone();
        self.running.push(Box::pin(async move {
            let _thread = match &threads {
                Some(threads) => threads.acquire().await.ok(),
                None => None,
            };
            let running = watch.map(|watch| watch.begin());
            host.blocking(move || {
                let _running = running;
                Ok(job.run())
            })
            .await
        }));
    }

    /// The end of the next job, or `None` if none is running.
    pub async fn next(&mut self) -> Option<io::Result<JobEnd>> {
        self.running.next().await
    }

    /// How long the jobs that should be quick have made no progress.
    pub fn stalled_for(&self) -> Duration {
        self.log_steps.stalled_for().max(self.writes.stalled_for())
    }
}
