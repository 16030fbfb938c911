//! Taking every shard's rows so that they fit together, for a backup or a check.
//!
//! Only transactions tie one shard's rows to another's. So each shard stops beginning them and waits for
//! its own to end; then each keeps its rows as they are; and then each says whether it has begun one
//! after all. Mutations within a shard go on throughout.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::{Pause, PauseStep};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::PAUSE;
use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::store::Rows;
use crate::replicated::store::keys::{self, Counter};

/// In case whoever asked goes away.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
const LONGEST_KEEPING: Duration = Duration::from_secs(30);
const TRIES: u32 = 5;

/// Each by its token, and with when it began.
#[derive(Default)]
pub(super) struct Captures {
    pauses: Mutex<BTreeMap<u64, Instant>>,
    rows: Mutex<BTreeMap<u64, (Instant, Arc<Rows>)>>,
}

impl Captures {
    pub async fn await_unpaused(&self) {
        while self.pauses.lock().values().any(|since| since.elapsed() < LONGEST_PAUSE) {
            sleep(PAUSE / 20).await;
        }
    }

    pub fn take(&self, token: u64) -> Result<Arc<Rows>, Failure> {
        let lost = || Failure::Interrupted("a shard's active server has changed".to_owned());
        self.rows.lock().remove(&token).map(|(_, rows)| rows).ok_or_else(lost)
    }

    pub fn prune(&self) {
        self.pauses.lock().retain(|_, since| since.elapsed() < LONGEST_PAUSE);
        self.rows.lock().retain(|_, (since, _)| since.elapsed() < LONGEST_KEEPING);
    }
}

/// Returns how many transactions this shard has ever begun.
pub(super) async fn pause(context: &LeaderContext, pause: Pause) -> Result<u64, Failure> {
    let captures = &context.siblings.captures;
    let began = Instant::now();
    match pause.step() {
        PauseStep::Begin => drop(captures.pauses.lock().insert(pause.token, began)),
        PauseStep::Capture => {
            let rows = Arc::new(context.active.store.rows.read().clone());
            captures.rows.lock().insert(pause.token, (began, rows));
        }
        PauseStep::End => drop(captures.pauses.lock().remove(&pause.token)),
    }
    while began.elapsed() < LONGEST_PAUSE / 3 {
        {
            let rows = context.active.store.rows.read();
            if pause.step() != PauseStep::Begin || rows.scan(keys::transactions(), 1)?.is_empty() {
                return Ok(rows.get(&keys::counter(Counter::Transaction))?.unwrap_or(0));
            }
        }
        sleep(PAUSE / 20).await;
    }
    Err(Failure::Interrupted(format!(
        "a transaction of shard {} does not end; see `cpfs status`",
        context.shard()
    )))
}

/// Returns the token of the captures, and how many shards there are.
pub async fn capture_all(context: &LeaderContext) -> Result<(u64, u32), Failure> {
    let mut failure = Failure::Interrupted("the shards do not come to rest".to_owned());
    for _ in 0..TRIES {
        // A volume that is deleted meanwhile would be captured on some shards and not on others.
        let version = || Ok::<_, Failure>(context.active.store.rows.read().cluster()?.version);
        let token = rand::random();
        let count = context.shard_count()?;
        let first_version = version()?;
        let tell = async |step: PauseStep| {
            let pause = Question::Pause(Pause { token, step: step.into() });
            let answers =
                join_all((0..count).map(|shard| context.ask(shard, pause.clone())).collect::<Vec<_>>()).await;
            answers.into_iter().map(|answer| Ok(answer?.transactions)).collect::<Result<Vec<_>, Failure>>()
        };
        let captured = match tell(PauseStep::Begin).await {
            Ok(before) => tell(PauseStep::Capture).await.map(|_| before),
            failed => failed,
        };
        match (captured, tell(PauseStep::End).await) {
            (Ok(before), Ok(after)) if before == after && (version()? == first_version || count == 1) => {
                return Ok((token, count));
            }
            (Err(status), _) | (_, Err(status)) => failure = Failure::Interrupted(status.to_string()),
            _ => {}
        }
    }
    Err(failure)
}
