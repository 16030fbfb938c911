//! This client's share of its volume's quota.
//!
//! Growth is estimated, never too low, and counted against a reservation until the write settles.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Reserve, Usage};
use tokio::time::{sleep, timeout};

use crate::{Client, Errno, Result, State, space};

const SLACK_BYTES: u64 = 64 << 20;
/// A file that has not settled by now is on a group that is down, and must not hold up the others' writes.
const SETTLE_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Quota {
    pub reserved_bytes: u64,
    /// One that is waiting for a lease must still have its reservation when it gets there.
    pub writes_in_progress: usize,
    unsettled_bytes: u64,
    /// All that has ever settled, to tell how much did while a request was out.
    settled_bytes: u64,
    /// What the server takes the reservation to be.
    told_bytes: u64,
}

impl Quota {
    pub fn try_take(&mut self, bytes: u64) -> bool {
        let fits = bytes == 0 || self.unsettled_bytes + bytes <= self.reserved_bytes;
        self.unsettled_bytes += if fits { bytes } else { 0 };
        fits
    }

    /// The volume's use now includes these.
    pub fn settle(&mut self, bytes: u64) {
        self.unsettled_bytes -= bytes;
        self.settled_bytes += bytes;
        self.reserved_bytes = self.reserved_bytes.saturating_sub(bytes);
    }

    pub fn forfeit(&mut self) {
        self.reserved_bytes = 0;
        self.told_bytes = 0;
    }
}

impl Client {
    pub async fn usage(&self) -> Result<Usage> {
        let Some(Answer::Usage(usage)) = self.call(Operation::GetUsage(true)).await?.answer else {
            return Err(Errno::IO);
        };
        Ok(Usage {
            free_bytes: usage.free_bytes.saturating_sub(self.state.lock().quota.unsettled_bytes),
            ..usage
        })
    }

    /// Reserves room for more bytes. The caller must not have any file's turn.
    pub(crate) async fn make_room(self: &Arc<Self>, bytes: u64) -> Result {
        match self.reserve(bytes).await {
            Err(Errno::DQUOT | Errno::AGAIN) => {}
            result => return result,
        }
        // Settling turns estimates into true figures, and lets deleted files go.
        let client = self.clone();
        let settling =
            self.stopped.clone().run_until_cancelled_owned(async move { client.settle_all().await });
        timeout(SETTLE_TIME, tokio::spawn(settling)).await.ok();
        let first_refused = Instant::now();
        while first_refused.elapsed() < space::LONGEST_WAIT {
            let is_letting_go = self.state.lock().let_go_of_deleted(first_refused);
            match self.reserve(bytes).await {
                Err(Errno::AGAIN) => {}
                Err(Errno::DQUOT) if is_letting_go => {}
                result => return result,
            }
            sleep(space::PAUSE).await;
        }
        Err(Errno::DQUOT)
    }

    async fn reserve(&self, bytes: u64) -> Result {
        let _reserving = self.reserving.lock().await;
        let Quota { reserved_bytes, unsettled_bytes, settled_bytes, .. } = self.state.lock().quota;
        let needed_bytes = unsettled_bytes + bytes;
        if needed_bytes <= reserved_bytes {
            return Ok(());
        }
        let reserve = Reserve { needed_bytes, wanted_bytes: needed_bytes + SLACK_BYTES };
        let Some(Answer::ReservedBytes(granted)) = self.call(Operation::Reserve(reserve)).await?.answer
        else {
            return Err(Errno::IO);
        };
        let quota = &mut self.state.lock().quota;
        quota.reserved_bytes = granted.saturating_sub(quota.settled_bytes - settled_bytes);
        quota.told_bytes = granted;
        Ok(())
    }

    /// Lets other clients have what has settled, and everything once nothing is being written.
    pub(crate) fn return_reservation(&self, state: &mut State) {
        let Ok(_reserving) = self.reserving.try_lock() else { return };
        if state.writing.is_empty() && state.quota.writes_in_progress == 0 {
            state.quota.reserved_bytes = 0;
        }
        let kept_bytes = state.quota.reserved_bytes;
        if std::mem::replace(&mut state.quota.told_bytes, kept_bytes) > kept_bytes {
            drop(
                state
                    .call(Operation::Reserve(Reserve { needed_bytes: kept_bytes, wanted_bytes: kept_bytes })),
            );
        }
    }
}
