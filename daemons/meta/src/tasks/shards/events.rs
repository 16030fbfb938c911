//! Sending the events of this shard's share of a long task.

use cpfs_proto::{Progress, TaskEvent};
use tokio::sync::mpsc;

use crate::failure::Failure;

const ITEMS_PER_EVENT: usize = 2048;

/// The sending end of a task's events. Sending waits while the reader is behind, and does nothing once it has gone.
pub struct Emitter(mpsc::Sender<Result<TaskEvent, Failure>>);

impl Emitter {
    pub fn new(sender: mpsc::Sender<Result<TaskEvent, Failure>>) -> Self {
        Self(sender)
    }

    pub async fn emit(&self, event: TaskEvent) {
        self.0.send(Ok(event)).await.ok();
    }

    pub async fn emit_progress(&self, progress: Progress) {
        self.emit(TaskEvent { progress: Some(progress), ..TaskEvent::default() }).await;
    }

    /// Sends a list in as many events as it takes.
    pub async fn emit_all<T: Clone>(&self, items: Vec<T>, event: impl Fn(Vec<T>) -> TaskEvent) {
        for some in items.chunks(ITEMS_PER_EVENT) {
            self.emit(event(some.to_vec())).await;
        }
    }
}
