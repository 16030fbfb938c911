//! A limit on bytes a second, shared by several tasks.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// Sleeps are short, so that a change of the rate is soon felt.
const LONGEST_SLEEP: Duration = Duration::from_millis(200);

/// A rate limiter that admits bytes at once, and makes the next caller wait until they are paid for.
#[derive(Default)]
pub struct Throttle(Mutex<Option<Debt>>);

/// The bytes that had been admitted ahead of the rate at some time.
#[derive(Clone, Copy)]
struct Debt {
    bytes: f64,
    at: Instant,
}

impl Throttle {
    /// Waits until what was admitted before has been paid for. A rate of 0 is no limit.
    pub async fn admit(&self, bytes: u64, rate: impl Fn() -> u64) {
        while let Some(wait) = self.try_admit(bytes, rate()) {
            sleep(wait).await;
        }
    }

    /// Returns how long to wait before trying again, or `None` if the bytes are admitted.
    fn try_admit(&self, bytes: u64, rate: u64) -> Option<Duration> {
        let mut debt = self.0.lock();
        let now = Instant::now();
        let owed = match *debt {
            Some(debt) if rate > 0 => debt.bytes - (now - debt.at).as_secs_f64() * rate as f64,
            _ => 0.0,
        };
        if owed < 1.0 {
            *debt = Some(Debt { bytes: bytes as f64, at: now });
            return None;
        }
        *debt = Some(Debt { bytes: owed, at: now });
        Some(Duration::from_secs_f64((owed / rate as f64).min(LONGEST_SLEEP.as_secs_f64())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_caller_goes_at_once_and_the_next_waits_unless_there_is_no_limit() {
        let throttle = Throttle::default();
        assert_eq!(throttle.try_admit(1 << 30, 1), None);
        assert_eq!(throttle.try_admit(1, 1), Some(LONGEST_SLEEP));
        assert_eq!(throttle.try_admit(1, 0), None);
    }
}
