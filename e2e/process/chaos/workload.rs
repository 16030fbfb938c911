//! Work that goes on through the faults, and fails on any error or wrong byte.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, flock};

use super::Dice;
use crate::harness::{Scratch, assert_holds, noise};
use crate::programs::fsx;

const FILE_BYTES: usize = 1_500_000;

/// Returns how many operations it made.
pub fn fsx_until(is_over: &AtomicBool, mount: &Path, scratch: &Scratch) -> u64 {
    let runs = (1..).take_while(|seed| *seed == 1 || !is_over.load(Ordering::Relaxed));
    runs.map(|seed| fsx::run(&mount.join("fsx"), scratch, 500, seed)).count() as u64 * 500
}

/// Changes a file through one mount and reads it through the other, and counts its turns under a
/// lock that all workers share. Returns its turns, and the longest that one took.
pub fn take_turns_until(is_over: &AtomicBool, mounts: [&Path; 2], worker: u64) -> (u64, Duration) {
    let mut dice = Dice::new(worker);
    let mut bytes = Vec::new();
    let mut turns = 0;
    let mut longest = Duration::ZERO;
    let name = |turn: u64| format!("worker-{worker}-{turn}");
    File::create_new(mounts[0].join(name(0))).unwrap();
    while turns == 0 || !is_over.load(Ordering::Relaxed) {
        let side = dice.below(2);
        let began = Instant::now();
        let here = mounts[side];
        let there = mounts[1 - side];
        let file = File::options().write(true).open(here.join(name(turns))).unwrap();
        let offset = dice.below(bytes.len() + 10_000).min(FILE_BYTES);
        if dice.below(5) == 0 {
            file.set_len(offset as u64).unwrap();
            bytes.resize(offset, 0);
        } else {
            let patch = noise(turns << 8 | worker, 1 + dice.below([5000, 500_000][turns as usize % 2]));
            file.write_all_at(&patch, offset as u64).unwrap();
            bytes.resize(bytes.len().max(offset + patch.len()), 0);
            bytes[offset..][..patch.len()].copy_from_slice(&patch);
        }
        file.sync_all().unwrap();
        fs::rename(here.join(name(turns)), here.join(name(turns + 1))).unwrap();
        turns += 1;
        assert_holds(&there.join(name(turns)), &bytes);

        let counter = File::options().read(true).write(true).open(there.join("counter")).unwrap();
        let mut count = [0; 8];
        flock(&counter, FlockOperation::LockExclusive).unwrap();
        counter.read_exact_at(&mut count, 0).unwrap();
        counter.write_all_at(&(u64::from_le_bytes(count) + 1).to_le_bytes(), 0).unwrap();
        flock(&counter, FlockOperation::Unlock).unwrap();
        longest = longest.max(began.elapsed());
    }
    (turns, longest)
}
