//! The clones that this controller is making. Each is a task, which outlives the call that began it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_net::config::Config;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use super::tree::Progress;
use super::{CloneError, Order, Place, make};
use crate::error::Error;
use crate::volume_id::{ClusterName, VolumeId};

const CLONES_AT_ONCE: usize = 4;
/// Longer than the provisioner's pause between calls.
const FAILURE_KEPT: Duration = Duration::from_secs(600);

/// When a clone ended, and how.
type Ending = (Instant, Result<(), CloneError>);

/// One clone that is being made, or has ended.
#[derive(Clone)]
struct Task {
    order: Order,
    progress: Arc<Progress>,
    ending: watch::Receiver<Option<Ending>>,
}

impl Task {
    /// A success is not remembered: the volume says so itself, unless it has been deleted since.
    fn has_news(&self) -> bool {
        let is_running = self.ending.has_changed().is_ok();
        match &*self.ending.borrow() {
            Some((at, outcome)) => outcome.is_err() && at.elapsed() < FAILURE_KEPT,
            None => is_running,
        }
    }
}

/// The clones that this controller is making, by their target volume.
pub struct Clones {
    tasks: Mutex<HashMap<VolumeId, Task>>,
    turns: Arc<Semaphore>,
    longest_wait: Duration,
}

impl Clones {
    /// A call waits for up to `longest_wait`, and then says how far the copy has come.
    pub fn new(longest_wait: Duration) -> Self {
        Self { tasks: Mutex::default(), turns: Arc::new(Semaphore::new(CLONES_AT_ONCE)), longest_wait }
    }

    /// Succeeds once the clone is whole. `locate` finds a cluster's config.
    pub async fn ensure<Located>(
        &self,
        order: Order,
        locate: impl Fn(ClusterName) -> Located + Send + 'static,
    ) -> Result<(), CloneError>
    where
        Located: Future<Output = Result<Config, Error>> + Send,
    {
        let mut task = {
            let mut tasks = self.tasks.lock();
            tasks.retain(|_, task| task.has_news());
            tasks.entry(order.target.clone()).or_insert_with(|| self.start(order.clone(), locate)).clone()
        };
        if task.order != order {
            return Err(CloneError::Taken(order.target));
        }
        let outcome = match timeout(self.longest_wait, task.ending.wait_for(Option::is_some)).await {
            Ok(ending) => ending
                .ok()
                .and_then(|ending| ending.clone())
                .map_or(Err(CloneError::Stopped), |(_, outcome)| outcome),
            Err(_) => return Err(task.progress.so_far()),
        };
        self.tasks.lock().retain(|_, other| !other.ending.same_channel(&task.ending));
        outcome
    }

    fn start<Located>(&self, order: Order, locate: impl Fn(ClusterName) -> Located + Send + 'static) -> Task
    where
        Located: Future<Output = Result<Config, Error>> + Send,
    {
        let (end, ending) = watch::channel(None);
        let progress = Arc::<Progress>::default();
        let task = Task { order: order.clone(), progress: progress.clone(), ending };
        let Order { source, target, spec } = order;
        let turns = self.turns.clone();
        let work = async move {
            let _turn = turns.acquire().await;
            let from = locate(source.cluster.clone());
            let to = locate(target.cluster.clone());
            make(Place::new(source, from.await?)?, Place::new(target, to.await?)?, spec, progress).await
        };
        tokio::spawn(async move {
            let outcome = work.await.map_err(|error| CloneError::Failed(error.code(), error.to_string()));
            end.send_replace(Some((Instant::now(), outcome)));
        });
        task
    }
}
