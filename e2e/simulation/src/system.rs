//! Time and randomness, replaced where they enter the process.
//!
//! These take the place of the C library's functions, so the servers, tokio, openraft and every hash
//! table get the seed's randomness and a clock that jumps ahead whenever all tasks are waiting.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use libc::{c_int, c_uint, c_void};

const START_SECONDS: u64 = 1_800_000_000;
/// In real time. Only a loop that never waits takes this long.
const LIFETIME_SECONDS: c_uint = 600;

static IS_SIMULATED: AtomicBool = AtomicBool::new(false);
static ELAPSED_MS: AtomicU64 = AtomicU64::new(0);
static RANDOM: AtomicU64 = AtomicU64::new(0);

/// Call it before anything has drawn a random number, on a process's only thread.
pub fn simulate(seed: u64) {
    RANDOM.store(seed.wrapping_mul(0xd6e8_feb8_6659_fd93), Relaxed);
    IS_SIMULATED.store(true, Relaxed);
    // SAFETY: these take no pointers.
    unsafe {
        libc::alarm(LIFETIME_SECONDS);
        // Memory that is given back and faulted in again would cost more than the servers' work.
        #[cfg(target_env = "gnu")]
        for (limit, bytes) in [(libc::M_MMAP_THRESHOLD, 32 << 20), (libc::M_TRIM_THRESHOLD, 1 << 30)] {
            libc::mallopt(limit, bytes);
        }
    }
}

pub fn elapsed() -> Duration {
    Duration::from_millis(ELAPSED_MS.load(Relaxed))
}

/// SplitMix64.
pub fn next_random() -> u64 {
    let mut mixed = RANDOM.fetch_add(0x9e37_79b9_7f4a_7c15, Relaxed);
    mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> c_int {
    let now = Duration::from_secs(START_SECONDS) + elapsed();
    // SAFETY: the caller gives a place for one `timespec`.
    unsafe {
        if !IS_SIMULATED.load(Relaxed) {
            return libc::syscall(libc::SYS_clock_gettime, clock, time) as c_int;
        }
        time.write(libc::timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() });
    }
    0
}

/// This is where tokio sleeps until its next timer. There are no sockets, so nothing else can wake it.
#[unsafe(no_mangle)]
extern "C" fn epoll_wait(_: c_int, _: *mut libc::epoll_event, _: c_int, timeout_ms: c_int) -> c_int {
    ELAPSED_MS.fetch_add(u64::try_from(timeout_ms).expect("some timer is always set"), Relaxed);
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, _: c_uint) -> isize {
    for index in 0..length {
        // SAFETY: the caller gives a place for `length` bytes.
        unsafe { buffer.cast::<u8>().add(index).write(next_random() as u8) };
    }
    length as isize
}
