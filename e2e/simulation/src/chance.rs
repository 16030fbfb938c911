//! The simulation's own choices.

use std::ops::Range;
use std::time::Duration;

use crate::system::next_random;

pub fn among(range: Range<u64>) -> u64 {
    range.start + next_random() % (range.end - range.start)
}

pub fn below(count: usize) -> usize {
    among(0..count as u64) as usize
}

pub fn one_in(count: usize) -> bool {
    below(count) == 0
}

pub fn one_of<T: Clone>(choices: &[T]) -> T {
    choices[below(choices.len())].clone()
}

pub async fn pause(milliseconds: Range<u64>) {
    match among(milliseconds) {
        0 => tokio::task::yield_now().await,
        drawn => tokio::time::sleep(Duration::from_millis(drawn)).await,
    }
}
