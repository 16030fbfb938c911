//! A bound on the connections of callers who have not proved who they are.

use std::collections::VecDeque;

use tokio_util::task::AbortOnDropHandle;

/// The tasks that serve such connections: TLS handshakes, or requests for metrics. At the limit the oldest is
/// aborted, so that connections that are left idle cannot shut others out.
pub(crate) struct PendingConnections {
    /// Oldest first. There are at most `limit`.
    tasks: VecDeque<AbortOnDropHandle<()>>,
    limit: usize,
}

impl PendingConnections {
    pub fn with_limit(limit: usize) -> Self {
        Self { tasks: VecDeque::new(), limit }
    }

    /// Spawns a connection's task.
    pub async fn add(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.retain(|task| !task.is_finished());
        if self.tasks.len() >= self.limit {
            self.tasks.pop_front();
        }
        self.tasks.push_back(AbortOnDropHandle::new(tokio::spawn(task)));
        debug_assert!(self.tasks.len() <= self.limit, "too many pending connections");
        // Each has a turn before the next can push it out.
        tokio::task::yield_now().await;
    }
}
