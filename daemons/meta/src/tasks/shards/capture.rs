//! Taking a *capture*: a copy of every shard's rows that fit together, for a backup or a check.
//!
//! Only transactions tie one shard's rows to another's, so mutations within a shard go on throughout.
//!
//! 1. Each shard pauses new transactions, waits for its own to end, and says how many it has ever begun.
//! 2. Each keeps a copy of its rows, under the attempt's token.
//! 3. Each ends its pause, and gives its count again. If any has begun one after all, the attempt has failed.
//!
//! A pause and a copy both expire, so nothing is left if shard 0 goes away. `leader/captures.rs` holds them.

use std::time::Duration;

use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::{Pause, PauseStep};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::calls::ask;
use crate::failure::Failure;
use crate::leader::{LONGEST_PAUSE, LeaderContext};
use crate::replicated::store::keys::{self, Counter};

const POLL: Duration = Duration::from_millis(5);
const TRIES: u32 = 5;

/// A capture, of which each shard holds its own rows.
#[derive(Clone, Copy)]
pub struct Capture {
    pub token: u64,
    pub shard_count: u32,
}

pub async fn capture_all(context: &LeaderContext) -> Result<Capture, Failure> {
    let mut last_failure = Failure::Interrupted("the shards do not come to rest".to_owned());
    for _ in 0..TRIES {
        let capture = Capture { token: rand::random(), shard_count: context.shard_count()? };
        let first_version = cluster_version(context)?;
        let captured = pause_and_copy(context, capture).await;
        // Step 3, which is taken even after a failure.
        let resumed = tell_all(context, capture, PauseStep::End).await;
        match (captured, resumed) {
            (Ok(before), Ok(after)) => {
                // A volume that is deleted meanwhile would be captured on some shards and not on others.
                if before == after && (cluster_version(context)? == first_version || capture.shard_count == 1)
                {
                    return Ok(capture);
                }
                tracing::debug!("a transaction or a change to the cluster spoilt a capture");
            }
            (Err(failure), _) | (_, Err(failure)) => last_failure = Failure::Interrupted(failure.to_string()),
        }
    }
    Err(last_failure)
}

fn cluster_version(context: &LeaderContext) -> Result<u64, Failure> {
    Ok(context.rows().cluster()?.version)
}

/// Steps 1 and 2. Returns each shard's count from step 1.
async fn pause_and_copy(context: &LeaderContext, capture: Capture) -> Result<Vec<u64>, Failure> {
    let counts = tell_all(context, capture, PauseStep::Begin).await?;
    tell_all(context, capture, PauseStep::Capture).await?;
    Ok(counts)
}

/// Has every shard take a step. Returns how many transactions each has ever begun.
async fn tell_all(context: &LeaderContext, capture: Capture, step: PauseStep) -> Result<Vec<u64>, Failure> {
    let pause = Question::Pause(Pause { token: capture.token, step: step.into() });
    let asking: Vec<_> = (0..capture.shard_count).map(|shard| ask(context, shard, pause.clone())).collect();
    join_all(asking).await.into_iter().map(|answer| Ok(answer?.transactions)).collect()
}

/// One shard's side of a step. Returns how many transactions it has ever begun.
pub(super) async fn take_step(context: &LeaderContext, pause: Pause) -> Result<u64, Failure> {
    let captures = context.captures();
    let began = Instant::now();
    match pause.step() {
        PauseStep::Begin => captures.pause(pause.token, began),
        PauseStep::Capture => captures.keep(pause.token, began, context.copy_rows()),
        PauseStep::End => captures.resume(pause.token),
    }
    while began.elapsed() < LONGEST_PAUSE / 3 {
        {
            let rows = context.rows();
            if pause.step() != PauseStep::Begin || rows.scan(keys::transactions(), 1)?.is_empty() {
                return Ok(rows.get(&keys::counter(Counter::Transaction))?.unwrap_or(0));
            }
        }
        sleep(POLL).await;
    }
    let shard = context.shard();
    Err(Failure::Interrupted(format!("a transaction of shard {shard} does not end; see `cpfs status`")))
}

/// Waits until this shard may begin a transaction.
pub(super) async fn await_unpaused(context: &LeaderContext) {
    let mut has_waited = false;
    while context.captures().is_paused() {
        if !has_waited {
            tracing::debug!("waiting for a capture to end its pause");
            has_waited = true;
        }
        sleep(POLL).await;
    }
}
