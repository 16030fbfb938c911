//! The long tasks that walk every file: scrub, fsck, and accepting a loss.

mod agreement;
mod loss;
mod namespace;
mod paths;
mod schedule;
mod scrub;

use std::sync::Arc;
use std::time::Duration;

use cpfs_net::{DataError, DataLinks};
use cpfs_proto::{Finding, Inode, Phase, Progress};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub use self::agreement::check;
pub use self::loss::accept_loss;
pub use self::schedule::scrub_on_schedule;
pub use self::scrub::scrub;
use crate::active::Active;
use crate::store::{Rows, keys};

const REPORT_INTERVAL: Duration = Duration::from_millis(200);
const FINDINGS_PER_REPORT: usize = 256;
const INODES_PER_PAGE: usize = 256;

pub type Reports = ReceiverStream<Result<Progress, Status>>;

/// What a task needs of the active server.
pub struct Duty {
    pub active: Arc<Active>,
    pub links: Arc<DataLinks>,
    pub over: CancellationToken,
}

/// How far a task has come, and what it has found.
pub struct Reporter {
    sender: mpsc::Sender<Result<Progress, Status>>,
    progress: Progress,
    findings: Vec<Finding>,
    reported: Instant,
}

fn finding(inode: u64, problem: impl Into<String>) -> Finding {
    Finding { inode, problem: problem.into(), ..Finding::default() }
}

fn refused(error: DataError) -> Status {
    Status::aborted(error.to_string())
}

impl Duty {
    /// The task stops if its caller goes, or if this server stops being the active one.
    pub fn start<Task>(self, task: impl FnOnce(Arc<Self>, Reporter) -> Task) -> Reports
    where
        Task: Future<Output = Result<Reporter, Status>> + Send + 'static,
    {
        let ((sender, reports), duty) = (mpsc::channel(4), Arc::new(self));
        let (progress, reported) = (Progress::default(), Instant::now());
        let task =
            task(duty.clone(), Reporter { sender: sender.clone(), progress, findings: Vec::new(), reported });
        tokio::spawn(async move {
            let ended = tokio::select! {
                biased;
                () = sender.closed() => return,
                () = duty.over.cancelled() => Err(Status::unavailable("the active metadata server has changed")),
                ended = async { task.await?.finish(&duty).await } => ended,
            };
            sender.send(ended).await.ok();
        });
        reports.into()
    }

    /// The rows as they are now.
    fn rows(&self) -> Arc<Rows> {
        Arc::new(self.active.store.rows.read().clone())
    }

    fn inode(&self, number: u64) -> Result<Option<Inode>, Status> {
        Ok(self.active.store.rows.read().get(&keys::inode(number))?)
    }

    fn phase(&self, group: u32) -> Result<Phase, Status> {
        Ok(self.active.with(|coordinator| coordinator.group_status(group))?.unwrap_or_default().phase())
    }
}

/// The next inodes from a number on, and the number to go on from if there may be more.
fn page(rows: &Rows, from: u64) -> Result<(Vec<Inode>, Option<u64>), Status> {
    let inodes: Vec<_> =
        rows.scan(keys::inodes(from), INODES_PER_PAGE)?.into_iter().map(|(_, inode)| inode).collect();
    let next = inodes.get(INODES_PER_PAGE - 1).and_then(|last| last.number.checked_add(1));
    Ok((inodes, next))
}

impl Reporter {
    async fn begin(&mut self, stage: &str, duty: &Duty) -> Result<(), Status> {
        let volumes = duty.active.store.rows.read().scan(keys::volumes(), usize::MAX)?;
        let total = volumes.iter().map(|(_, volume)| volume.inodes).sum();
        self.progress = Progress { stage: stage.to_owned(), done: 0, total, ..self.progress.clone() };
        self.send(Vec::new()).await;
        Ok(())
    }

    async fn advance(&mut self, inodes: usize) {
        self.progress.done += inodes as u64;
        if self.reported.elapsed() >= REPORT_INTERVAL {
            self.send(Vec::new()).await;
        }
        tokio::task::yield_now().await;
    }

    async fn send(&mut self, findings: Vec<Finding>) {
        self.sender.send(Ok(Progress { findings, ..self.progress.clone() })).await.ok();
        self.reported = Instant::now();
    }

    /// Sends the findings, and returns the last message.
    async fn finish(mut self, duty: &Duty) -> Result<Progress, Status> {
        let (rows, findings) = (duty.rows(), std::mem::take(&mut self.findings));
        let findings = duty.active.peers.host.blocking(move || paths::locate(&rows, findings)).await?;
        for some in findings.chunks(FINDINGS_PER_REPORT) {
            self.send(some.to_vec()).await;
        }
        Ok(Progress { finished: true, ..self.progress })
    }
}
