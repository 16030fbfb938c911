//! Timestamps to and from the system's.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::Time;

const NANOSECONDS: u32 = 1_000_000_000;

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanoseconds.div_euclid(NANOSECONDS.into()) as i64,
            nanoseconds: nanoseconds.rem_euclid(NANOSECONDS.into()) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole =
            if time.seconds < 0 { UNIX_EPOCH.checked_sub(seconds) } else { UNIX_EPOCH.checked_add(seconds) };
        let fraction = Duration::from_nanos((time.nanoseconds % NANOSECONDS).into());
        whole.and_then(|whole| whole.checked_add(fraction)).unwrap_or(UNIX_EPOCH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_and_at_the_limits_survive_the_round_trip() {
        for (seconds, nanoseconds) in [(0, 0), (-1, 999_999_999), (-86_400, 1), (i64::MAX, 5), (i64::MIN, 0)]
        {
            let time = Time { seconds, nanoseconds };
            assert_eq!(Time::from(SystemTime::from(time)), time);
        }
    }
}
