//! A limit on bytes a second, shared by several tasks.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// So that a change of the rate is soon felt.
const LONGEST_SLEEP: Duration = Duration::from_millis(200);

/// The bytes that have been let through ahead of the rate, and when that was reckoned.
#[derive(Default)]
pub struct Pace(Mutex<Option<(f64, Instant)>>);

impl Pace {
    /// Waits until what was let through before has been paid for. A rate of 0 is no limit.
    pub async fn admit(&self, bytes: u64, rate: impl Fn() -> u64) {
        while let Some(wait) = self.try_admit(bytes, rate()) {
            sleep(wait).await;
        }
    }

    fn try_admit(&self, bytes: u64, rate: u64) -> Option<Duration> {
        let mut debt = self.0.lock();
        let now = Instant::now();
        let owed = debt
            .filter(|_| rate > 0)
            .map_or(0.0, |(owed, since)| owed - (now - since).as_secs_f64() * rate as f64);
        *debt = Some((if owed < 1.0 { bytes as f64 } else { owed }, now));
        (owed >= 1.0).then(|| Duration::from_secs_f64((owed / rate as f64).min(LONGEST_SLEEP.as_secs_f64())))
    }
}
