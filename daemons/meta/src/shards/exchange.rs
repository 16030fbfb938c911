//! Shard 0's news of groups, settings and volumes, and the other shards' reports in return.

use std::time::{Duration, Instant};

use cpfs_proto::command::Kind as Command;
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::{Adopt, News, ShardAnswered, ShardReport};
use futures::future::join_all;
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::duty::Duty;
use crate::state::RESTORED_SHARD;
use crate::store::keys;

const INTERVAL: Duration = Duration::from_millis(500);
/// After this, a shard's last figures have to do.
const CENSUS_PATIENCE: Duration = Duration::from_secs(1);

/// Runs for as long as this server is the active one.
pub async fn run(duty: Duty) {
    let mut informed = 0;
    let mut news = duty.siblings.news.subscribe();
    loop {
        let listed = duty.active.store.rows.read().cluster().map_or(0, |cluster| cluster.shards.len() as u32);
        while duty.shard() == 0 && informed < listed {
            informed += 1;
            duty.spawn(|duty| keep_informed(duty, informed));
        }
        duty.siblings.captures.prune();
        if !purge_some(&duty).await.unwrap_or(false) {
            timeout(INTERVAL, news.changed()).await.ok();
        }
    }
}

/// Returns whether it got anywhere.
async fn purge_some(duty: &Duty) -> Result<bool, Status> {
    let mut has_purged = false;
    let purges = duty.active.store.rows.read().scan(keys::purges(), 16)?;
    for (key, _) in purges {
        has_purged |= duty.active.submit(Command::Purge(key.number(0))).await?.errno == 0;
    }
    Ok(has_purged)
}

async fn keep_informed(duty: Duty, shard: u32) {
    let mut news = duty.siblings.news.subscribe();
    loop {
        if exchange(&duty, shard).await {
            timeout(INTERVAL, news.changed()).await.ok();
        } else {
            sleep(INTERVAL / 5).await;
        }
    }
}

/// Gives every shard that answers the news, and gets its figures afresh.
pub async fn census(duty: &Duty) {
    let answering = duty
        .active
        .with(|it| (1..it.shard_count()).filter(|shard| !it.is_silent(*shard)).collect::<Vec<_>>());
    let exchanges: Vec<_> =
        answering.unwrap_or_default().into_iter().map(|shard| exchange(duty, shard)).collect();
    timeout(CENSUS_PATIENCE, join_all(exchanges)).await.ok();
}

/// Returns whether it was answered.
async fn exchange(duty: &Duty, shard: u32) -> bool {
    let asked = Instant::now();
    let report = async {
        duty.active.confirm().await?;
        let news = duty.active.with(|coordinator| coordinator.news_for(shard))??;
        let is_new = ["", RESTORED_SHARD].contains(&&*news.shard_uuid);
        let news = News { root_addresses: duty.active.peers.addresses.clone(), ..news };
        let report = duty.ask(shard, Question::News(news)).await?.report.unwrap_or_default();
        if is_new {
            duty.active
                .propose(Command::ShardAnswered(ShardAnswered { shard, uuid: report.uuid.clone() }))
                .await?;
        }
        Ok::<_, Status>(report)
    };
    let report = report.await.map_err(|status| status.message().to_owned());
    let is_answered = report.is_ok();
    duty.active.with(|coordinator| coordinator.hear_report(shard, asked, report)).ok();
    is_answered
}

/// The UUID of this shard's Raft group.
fn own_uuid(duty: &Duty) -> String {
    duty.active.peers.cluster.get().cloned().unwrap_or_default()
}

/// Fails unless this shard has the disks that shard 0 knows it by.
pub(super) fn require_expected(duty: &Duty, news: &News) -> Result<(), Status> {
    let is_expected = match &*news.shard_uuid {
        "" => true,
        RESTORED_SHARD => !duty.cluster.is_empty(),
        known => known == own_uuid(duty),
    };
    if !is_expected || duty.shard() == 0 {
        let remedy = "bring back its disks, or restore every shard from one backup";
        return Err(Status::failed_precondition(format!(
            "it does not have the metadata that it had; {remedy}"
        )));
    }
    Ok(())
}

pub(super) async fn hear(duty: &Duty, mut news: News) -> Result<ShardReport, Status> {
    let active = &duty.active;
    require_expected(duty, &news)?;
    if let Some(adopt) = news.adopt.take() {
        active.propose(Command::Adopt(Adopt { random: rand::random(), ..adopt })).await?;
    }
    if duty.cluster.is_empty() {
        duty.over.cancel();
        return Err(Status::unavailable("it is joining the cluster"));
    }
    let report = active.with(|coordinator| coordinator.hear_news(news))??;
    let roles = active.roles()?.into_iter().map(Into::into).collect();
    Ok(ShardReport { uuid: own_uuid(duty), roles, servers: active.programs()?, ..report })
}
