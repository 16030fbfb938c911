//! How far a task has come and what it has found: on one shard, and over all of them.

use std::collections::BTreeSet;
use std::time::Duration;

use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{CrossFact, Finding, InodeList, Progress, TaskEvent};
use futures::TryStreamExt;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;

use super::paths;
use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::store::keys;
use crate::tasks::shards::{Emitter, Events, census};

const REPORT_INTERVAL: Duration = Duration::from_millis(200);
const FINDINGS_PER_REPORT: usize = 256;

pub type Reports = ReceiverStream<Result<Progress, Failure>>;

/// Of one shard's share. Each report has only what is new since the last.
pub struct Tracker {
    emitter: Emitter,
    pub progress: Progress,
    reported: Instant,
}

impl From<Emitter> for Tracker {
    fn from(emitter: Emitter) -> Self {
        Self { emitter, progress: Progress::default(), reported: Instant::now() }
    }
}

impl Tracker {
    pub async fn advance(&mut self, inodes: usize) {
        self.progress.done += inodes as u64;
        if self.reported.elapsed() >= REPORT_INTERVAL {
            self.report().await;
        }
        tokio::task::yield_now().await;
    }

    pub async fn report(&mut self) {
        let (mut progress, event) = (std::mem::take(&mut self.progress), |it| TaskEvent {
            progress: Some(it),
            ..TaskEvent::default()
        });
        let findings = std::mem::take(&mut progress.findings);
        self.emitter.emit(event(progress)).await;
        self.emitter.emit_all(findings, |findings| event(Progress { findings, ..Progress::default() })).await;
        self.reported = Instant::now();
    }
}

/// Of the whole task, for the administrator.
pub struct Reporter {
    pub context: LeaderContext,
    sender: mpsc::Sender<Result<Progress, Failure>>,
    progress: Progress,
    pub findings: Vec<Finding>,
}

impl LeaderContext {
    /// The task stops if its caller goes, or if this server stops being the active one.
    pub fn start<Work>(self, task: impl FnOnce(Reporter) -> Work) -> Reports
    where
        Work: Future<Output = Result<Reporter, Failure>> + Send + 'static,
    {
        let (sender, reports) = mpsc::channel(4);
        let over = self.over.clone();
        let task = task(Reporter {
            context: self,
            sender: sender.clone(),
            progress: Progress::default(),
            findings: Vec::new(),
        });
        tokio::spawn(async move {
            let ended = tokio::select! {
                biased;
                () = sender.closed() => return,
                () = over.cancelled() => Err(Failure::Unavailable("the active metadata server has changed".to_owned())),
                ended = async { task.await?.finish().await } => ended,
            };
            sender.send(ended).await.ok();
        });
        reports.into()
    }
}

impl Reporter {
    pub async fn begin(&mut self, stage: &str) -> Result<(), Failure> {
        census(&self.context).await;
        let volumes = self.context.active.store.rows.read().scan(keys::volumes(), usize::MAX)?;
        let total = self
            .context
            .active
            .with(|it| volumes.into_iter().map(|(_, volume)| it.whole_volume(volume).inodes).sum())?;
        self.progress = Progress { stage: stage.to_owned(), done: 0, total, ..self.progress.clone() };
        self.send(Vec::new()).await;
        Ok(())
    }

    /// Has each shard in turn do its share of a stage.
    pub async fn on_each_shard(&mut self, stage: &str, task: Task) -> Result<(), Failure> {
        self.begin(stage).await?;
        for shard in 0..self.context.shard_count()? {
            self.follow(self.context.run_on(shard, task.clone()).await?).await?;
        }
        Ok(())
    }

    pub async fn follow(&mut self, mut events: Events) -> Result<Vec<CrossFact>, Failure> {
        let mut facts = Vec::new();
        while let Some(event) = events.try_next().await? {
            let news = event.progress.unwrap_or_default();
            self.progress.done += news.done;
            self.progress.repaired_blocks += news.repaired_blocks;
            // Each shard finds the same of a group.
            let is_new = |finding: &Finding| finding.inode != 0 || !self.findings.contains(finding);
            self.findings.extend(news.findings.into_iter().filter(is_new).collect::<Vec<_>>());
            facts.extend(event.facts);
            self.send(Vec::new()).await;
        }
        Ok(facts)
    }

    /// Sends findings that name no file, and notes, at once. An interruption cannot then lose them.
    pub async fn pass_on(&self, Progress { findings, notes, .. }: Progress) {
        self.sender.send(Ok(Progress { findings, notes, ..self.progress.clone() })).await.ok();
    }

    async fn send(&self, findings: Vec<Finding>) {
        self.sender.send(Ok(Progress { findings, ..self.progress.clone() })).await.ok();
    }

    /// Sends the findings with their paths, and returns the last message.
    async fn finish(mut self) -> Result<Progress, Failure> {
        let inodes = self.findings.iter().map(|it| it.inode).collect::<BTreeSet<_>>();
        let mut names = Vec::new();
        for shard in (0..self.context.shard_count()?).filter(|_| !inodes.is_empty()) {
            let mut events = self
                .context
                .run_on(shard, Task::Names(InodeList { inodes: inodes.iter().copied().collect() }))
                .await?;
            while let Some(event) = events.try_next().await? {
                names.extend(event.names);
            }
        }
        let volumes = self.context.active.store.rows.read().scan(keys::volumes(), usize::MAX)?;
        let volumes = volumes.into_iter().map(|(_, volume)| volume).collect();
        for some in
            paths::locate(names, volumes, std::mem::take(&mut self.findings)).chunks(FINDINGS_PER_REPORT)
        {
            self.send(some.to_vec()).await;
        }
        Ok(Progress { finished: true, ..self.progress })
    }
}
