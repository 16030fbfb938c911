//! Shard 0's exchange with each other shard.
//!
//! It sends *news*: the groups, the settings and the volumes. The shard answers with a *usage report*: what its
//! files take of each volume and group, and its replicas' condition.

use std::time::{Duration, Instant};

use cpfs_proto::command::Kind as Command;
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::{Adopt, News, ShardAnswered, ShardReport, required};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::calls::ask;
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::leader::coordinator::Coordinator;
use crate::replicated::state::RESTORED_SHARD;
use crate::replicated::store::keys;

const INTERVAL: Duration = Duration::from_millis(500);
const FAILURE_PAUSE: Duration = Duration::from_millis(100);
/// After this, a shard's last usage report has to do.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);
const PURGES_PER_PASS: usize = 16;

/// Runs for the whole term. On shard 0 it starts an exchange with each shard that is added. On every shard it drops
/// old captures, and purges deleted volumes.
pub async fn run(context: LeaderContext) {
    let mut last_informed = 0;
    let mut news = context.shard_links().watch_news();
    loop {
        let other_shards = context.rows().cluster().map_or(0, |cluster| cluster.shards.len() as u32);
        while context.shard() == 0 && last_informed < other_shards {
            last_informed += 1;
            context.spawn(|context| keep_informed(context, last_informed));
        }
        context.captures().drop_expired();
        if !purge_some(&context).await.unwrap_or(false) {
            timeout(INTERVAL, news.changed()).await.ok();
        }
    }
}

/// Takes apart some more of each deleted volume. Returns whether it made progress.
async fn purge_some(context: &LeaderContext) -> Result<bool, Failure> {
    let mut has_purged = false;
    let purges = context.rows().scan(keys::purges(), PURGES_PER_PASS)?;
    for (key, _) in purges {
        has_purged |= context.submit(Command::Purge(key.volume().0)).await?.errno == 0;
    }
    Ok(has_purged)
}

async fn keep_informed(context: LeaderContext, shard: u32) {
    let mut news = context.shard_links().watch_news();
    loop {
        if exchange(&context, shard).await {
            timeout(INTERVAL, news.changed()).await.ok();
        } else {
            sleep(FAILURE_PAUSE).await;
        }
    }
}

/// Gives the news to every shard that answers, and gets a fresh usage report from each.
pub async fn gather_usage_reports(context: &LeaderContext) {
    let answering = |coordinator: &mut Coordinator| -> Vec<u32> {
        (1..coordinator.shard_count()).filter(|shard| !coordinator.is_silent(*shard)).collect()
    };
    let shards = context.with_coordinator(answering).unwrap_or_default();
    let exchanges: Vec<_> = shards.into_iter().map(|shard| exchange(context, shard)).collect();
    timeout(REPORT_TIMEOUT, join_all(exchanges)).await.ok();
}

/// Makes one exchange, and tells the coordinator how it went. Returns whether the shard answered.
async fn exchange(context: &LeaderContext, shard: u32) -> bool {
    let asked = Instant::now();
    let report = send_news(context, shard).await.map_err(|failure| failure.to_string());
    let is_answered = report.is_ok();
    context.with_coordinator(|coordinator| coordinator.hear_report(shard, asked, report)).ok();
    is_answered
}

async fn send_news(context: &LeaderContext, shard: u32) -> Result<ShardReport, Failure> {
    context.confirm().await?;
    let news = context.with_coordinator(|coordinator| coordinator.news_for(shard))??;
    let is_first_answer = news.shard_uuid.is_empty() || news.shard_uuid == RESTORED_SHARD;
    let news = News { root_addresses: context.peers().addresses.clone(), ..news };
    let answer = ask(context, shard, Question::News(news)).await?;
    let report = required(answer.report, "ShardAnswer.report")?;
    if is_first_answer {
        context.propose(Command::ShardAnswered(ShardAnswered { shard, uuid: report.uuid.clone() })).await?;
    }
    Ok(report)
}

/// The UUID of this shard's Raft group.
fn own_uuid(context: &LeaderContext) -> String {
    context.peers().cluster().unwrap_or_default().to_owned()
}

/// Fails unless this shard has the disks that shard 0 knows it by.
pub(super) fn require_expected(context: &LeaderContext, news: &News) -> Result<(), Failure> {
    let is_expected = match &*news.shard_uuid {
        "" => true,
        RESTORED_SHARD => !context.cluster_uuid().is_empty(),
        known => known == own_uuid(context),
    };
    if !is_expected || context.shard() == 0 {
        let remedy = "bring back its disks, or restore every shard from one backup";
        return Err(Failure::Refused(format!("it does not have the metadata that it had; {remedy}")));
    }
    Ok(())
}

/// The other shard's side of an exchange.
pub(super) async fn receive_news(context: &LeaderContext, mut news: News) -> Result<ShardReport, Failure> {
    require_expected(context, &news)?;
    if let Some(adopt) = news.adopt.take() {
        context.propose(Command::Adopt(Adopt { random: rand::random(), ..adopt })).await?;
    }
    // This term began before the shard had a cluster. The next one will know it.
    if context.cluster_uuid().is_empty() {
        context.end_term();
        return Err(Failure::Unavailable("it is joining the cluster".to_owned()));
    }
    let report = context.with_coordinator(|coordinator| coordinator.hear_news(news))??;
    let servers = context.active().servers()?;
    Ok(ShardReport {
        uuid: own_uuid(context),
        roles: servers.iter().map(|server| server.role).collect(),
        server_problems: servers.into_iter().map(|server| server.problem).collect(),
        servers: context.active().programs()?,
        ..report
    })
}
