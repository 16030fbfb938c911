//! How far a task has come and what it has found: on one shard, and over all of them.

use std::collections::BTreeSet;
use std::time::Duration;

use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{CrossFact, Entry, Finding, InodeList, Progress, TaskEvent};
use futures::TryStreamExt;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;

use super::paths;
use crate::failure::Failure;
use crate::leader::{LeaderContext, TaskEvents};
use crate::replicated::store::keys;
use crate::tasks::shards::{self, Emitter};

const REPORT_INTERVAL: Duration = Duration::from_millis(200);
const FINDINGS_PER_REPORT: usize = 256;

/// The progress of one shard's share, on its way to shard 0. Each report has only what is new since the last.
pub struct Tracker {
    emitter: Emitter,
    unreported: Progress,
    last_report: Instant,
}

impl Tracker {
    pub fn new(emitter: Emitter) -> Self {
        Self { emitter, unreported: Progress::default(), last_report: Instant::now() }
    }

    pub fn add_findings(&mut self, findings: impl IntoIterator<Item = Finding>) {
        self.unreported.findings.extend(findings);
    }

    pub fn add_repaired_blocks(&mut self, blocks: u64) {
        self.unreported.repaired_blocks += blocks;
    }

    /// Counts inodes as done, reports if it is time to, and yields.
    pub async fn advance(&mut self, inodes: usize) {
        self.unreported.done += inodes as u64;
        if self.last_report.elapsed() >= REPORT_INTERVAL {
            self.report().await;
        }
        tokio::task::yield_now().await;
    }

    pub async fn report(&mut self) {
        let mut progress = std::mem::take(&mut self.unreported);
        let findings = std::mem::take(&mut progress.findings);
        self.emitter.emit_progress(progress).await;
        let event = |findings| TaskEvent {
            progress: Some(Progress { findings, ..Progress::default() }),
            ..TaskEvent::default()
        };
        self.emitter.emit_all(findings, event).await;
        self.last_report = Instant::now();
    }
}

/// The progress of a whole task, on its way from shard 0 to the administrator.
pub struct Reporter {
    context: LeaderContext,
    sender: mpsc::Sender<Result<Progress, Failure>>,
    /// The stage and the totals, which every report repeats.
    progress: Progress,
    /// These are kept until the end, when their paths are looked up.
    findings: Vec<Finding>,
}

/// Starts a task, and returns its reports. It stops if they are dropped, or if the term ends.
pub fn start<Work>(
    context: LeaderContext,
    task: impl FnOnce(Reporter) -> Work,
) -> ReceiverStream<Result<Progress, Failure>>
where
    Work: Future<Output = Result<Reporter, Failure>> + Send + 'static,
{
    let (sender, reports) = mpsc::channel(4);
    let term_ended = context.term_ended().clone();
    let task = task(Reporter {
        context,
        sender: sender.clone(),
        progress: Progress::default(),
        findings: Vec::new(),
    });
    tokio::spawn(async move {
        let ended = tokio::select! {
            biased;
            () = sender.closed() => return,
            () = term_ended.cancelled() => {
                Err(Failure::Unavailable("the active metadata server has changed".to_owned()))
            }
            ended = async { task.await?.finish().await } => ended,
        };
        sender.send(ended).await.ok();
    });
    reports.into()
}

impl Reporter {
    pub fn context(&self) -> &LeaderContext {
        &self.context
    }

    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    pub fn add_findings(&mut self, findings: Vec<Finding>) {
        self.findings.extend(findings);
    }

    /// Begins a stage, which goes through all the cluster's inodes.
    pub async fn begin(&mut self, stage: &str) -> Result<(), Failure> {
        tracing::debug!(stage, "a long task begins a stage");
        shards::gather_usage_reports(&self.context).await;
        let volumes = self.context.rows().scan(keys::volumes(), usize::MAX)?;
        let total = self.context.with_coordinator(|coordinator| {
            volumes.into_iter().map(|(_, volume)| coordinator.whole_volume(volume).inodes).sum()
        })?;
        self.progress = Progress { stage: stage.to_owned(), done: 0, total, ..self.progress.clone() };
        self.send(Vec::new()).await;
        Ok(())
    }

    /// Has each shard in turn do its share of a stage.
    pub async fn on_each_shard(&mut self, stage: &str, task: Task) -> Result<(), Failure> {
        self.begin(stage).await?;
        for shard in 0..self.context.shard_count()? {
            let events = shards::run_on(&self.context, shard, task.clone()).await?;
            self.follow(events).await?;
        }
        Ok(())
    }

    /// Takes in one shard's events. Returns the facts among them, which are for `cross_shard.rs`.
    pub async fn follow(&mut self, mut events: TaskEvents) -> Result<Vec<CrossFact>, Failure> {
        let mut facts = Vec::new();
        while let Some(event) = events.try_next().await? {
            let mut added = event.progress.unwrap_or_default();
            self.progress.done += added.done;
            self.progress.repaired_blocks += added.repaired_blocks;
            // A finding with no inode is of a group, and each shard finds the same.
            added.findings.retain(|finding| finding.inode().is_some() || !self.findings.contains(finding));
            self.findings.extend(added.findings);
            facts.extend(event.facts);
            self.send(Vec::new()).await;
        }
        Ok(facts)
    }

    /// Sends findings that name no file, and notes, at once. An interruption cannot then lose them.
    pub async fn pass_on(&self, Progress { findings, notes, .. }: Progress) {
        self.sender.send(Ok(Progress { findings, notes, ..self.progress.clone() })).await.ok();
    }

    pub async fn note(&self, note: String) {
        self.pass_on(Progress { notes: vec![note], ..Progress::default() }).await;
    }

    async fn send(&self, findings: Vec<Finding>) {
        self.sender.send(Ok(Progress { findings, ..self.progress.clone() })).await.ok();
    }

    /// Sends the findings with their paths, and returns the last message.
    async fn finish(mut self) -> Result<Progress, Failure> {
        let names = self.fetch_names().await?;
        let volumes = self.context.rows().scan(keys::volumes(), usize::MAX)?;
        let volumes = volumes.into_iter().map(|(_, volume)| volume).collect();
        let located = paths::locate(names, volumes, std::mem::take(&mut self.findings));
        for some in located.chunks(FINDINGS_PER_REPORT) {
            self.send(some.to_vec()).await;
        }
        Ok(Progress { finished: true, ..self.progress })
    }

    /// Asks every shard for the entries from which the findings' paths can be made.
    async fn fetch_names(&self) -> Result<Vec<Entry>, Failure> {
        let shard_count = self.context.shard_count()?;
        let mut names = Vec::new();
        if self.findings.is_empty() {
            return Ok(names);
        }
        let inodes: BTreeSet<_> = self.findings.iter().map(|finding| finding.inode).collect();
        for shard in 0..shard_count {
            let task = Task::Names(InodeList { inodes: inodes.iter().copied().collect() });
            let mut events = shards::run_on(&self.context, shard, task).await?;
            while let Some(event) = events.try_next().await? {
                names.extend(event.names);
            }
        }
        Ok(names)
    }
}
