//! Tasks for callers who have not said who they are.

use std::collections::VecDeque;

use tokio_util::task::AbortOnDropHandle;

/// When it is full the oldest goes, so that connections that are left idle cannot shut others out.
pub(crate) struct Crowd {
    tasks: VecDeque<AbortOnDropHandle<()>>,
    most: usize,
}

impl Crowd {
    pub fn of_at_most(most: usize) -> Self {
        Self { tasks: VecDeque::new(), most }
    }

    pub async fn add(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.retain(|task| !task.is_finished());
        if self.tasks.len() >= self.most {
            self.tasks.pop_front();
        }
        self.tasks.push_back(AbortOnDropHandle::new(tokio::spawn(task)));
        // Each has a turn before the next can push it out.
        tokio::task::yield_now().await;
    }
}
