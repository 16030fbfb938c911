//! Shard 0's news of groups, settings and volumes, and the other shards' reports in return.

use std::time::{Duration, Instant};

use cpfs_proto::command::Kind as Command;
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::{Adopt, News, ShardAnswered, ShardReport};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::state::RESTORED_SHARD;
use crate::replicated::store::keys;

const INTERVAL: Duration = Duration::from_millis(500);
/// After this, a shard's last figures have to do.
const CENSUS_PATIENCE: Duration = Duration::from_secs(1);

/// Runs for as long as this server is the active one.
pub async fn run(context: LeaderContext) {
    let mut informed = 0;
    let mut news = context.siblings.news.subscribe();
    loop {
        let listed =
            context.active.store.rows.read().cluster().map_or(0, |cluster| cluster.shards.len() as u32);
        while context.shard() == 0 && informed < listed {
            informed += 1;
            context.spawn(|context| keep_informed(context, informed));
        }
        context.siblings.captures.prune();
        if !purge_some(&context).await.unwrap_or(false) {
            timeout(INTERVAL, news.changed()).await.ok();
        }
    }
}

/// Returns whether it got anywhere.
async fn purge_some(context: &LeaderContext) -> Result<bool, Failure> {
    let mut has_purged = false;
    let purges = context.active.store.rows.read().scan(keys::purges(), 16)?;
    for (key, _) in purges {
        has_purged |= context.active.submit(Command::Purge(key.number(0))).await?.errno == 0;
    }
    Ok(has_purged)
}

async fn keep_informed(context: LeaderContext, shard: u32) {
    let mut news = context.siblings.news.subscribe();
    loop {
        if exchange(&context, shard).await {
            timeout(INTERVAL, news.changed()).await.ok();
        } else {
            sleep(INTERVAL / 5).await;
        }
    }
}

/// Gives every shard that answers the news, and gets its figures afresh.
pub async fn census(context: &LeaderContext) {
    let answering = context
        .active
        .with(|it| (1..it.shard_count()).filter(|shard| !it.is_silent(*shard)).collect::<Vec<_>>());
    let exchanges: Vec<_> =
        answering.unwrap_or_default().into_iter().map(|shard| exchange(context, shard)).collect();
    timeout(CENSUS_PATIENCE, join_all(exchanges)).await.ok();
}

/// Returns whether it was answered.
async fn exchange(context: &LeaderContext, shard: u32) -> bool {
    let asked = Instant::now();
    let report = async {
        context.active.confirm().await?;
        let news = context.active.with(|coordinator| coordinator.news_for(shard))??;
        let is_new = ["", RESTORED_SHARD].contains(&&*news.shard_uuid);
        let news = News { root_addresses: context.active.peers.addresses.clone(), ..news };
        let report = context.ask(shard, Question::News(news)).await?.report.unwrap_or_default();
        if is_new {
            context
                .active
                .propose(Command::ShardAnswered(ShardAnswered { shard, uuid: report.uuid.clone() }))
                .await?;
        }
        Ok::<_, Failure>(report)
    };
    let report = report.await.map_err(|status| status.to_string());
    let is_answered = report.is_ok();
    context.active.with(|coordinator| coordinator.hear_report(shard, asked, report)).ok();
    is_answered
}

/// The UUID of this shard's Raft group.
fn own_uuid(context: &LeaderContext) -> String {
    context.active.peers.cluster.get().cloned().unwrap_or_default()
}

/// Fails unless this shard has the disks that shard 0 knows it by.
pub(super) fn require_expected(context: &LeaderContext, news: &News) -> Result<(), Failure> {
    let is_expected = match &*news.shard_uuid {
        "" => true,
        RESTORED_SHARD => !context.cluster.is_empty(),
        known => known == own_uuid(context),
    };
    if !is_expected || context.shard() == 0 {
        let remedy = "bring back its disks, or restore every shard from one backup";
        return Err(Failure::Refused(format!("it does not have the metadata that it had; {remedy}")));
    }
    Ok(())
}

pub(super) async fn hear(context: &LeaderContext, mut news: News) -> Result<ShardReport, Failure> {
    let active = &context.active;
    require_expected(context, &news)?;
    if let Some(adopt) = news.adopt.take() {
        active.propose(Command::Adopt(Adopt { random: rand::random(), ..adopt })).await?;
    }
    if context.cluster.is_empty() {
        context.over.cancel();
        return Err(Failure::Unavailable("it is joining the cluster".to_owned()));
    }
    let report = active.with(|coordinator| coordinator.hear_news(news))??;
    let roles = active.roles()?.into_iter().map(Into::into).collect();
    Ok(ShardReport { uuid: own_uuid(context), roles, servers: active.programs()?, ..report })
}
