//! What a FUSE interrupt does not say of a caller's signals, read from /proc.

use std::fs;

use super::proc::{Status, read_proc};

/// Whether a fatal signal waits for this thread, or it is closing its files because of one.
///
/// The kernel interrupts a call once, for a signal of any kind, and not at all while the thread exits or
/// waits for direct I/O. This blocks while the thread is in `exec`, which may be waiting for us to close its files.
pub fn is_killed(thread: u32) -> bool {
    const KILL: u64 = 1 << (libc::SIGKILL - 1);
    const PF_SIGNALED: u64 = 0x400;
    const FLAGS_FIELD: usize = 6;
    let stat = read_proc(thread, "stat");
    let flags = stat.rsplit_once(") ").and_then(|(_, rest)| rest.split(' ').nth(FLAGS_FIELD)?.parse().ok());
    flags.unwrap_or(0u64) & PF_SIGNALED != 0
        || Status::of(thread)
            .is_some_and(|status| (status.mask("SigPnd") | status.mask("ShdPnd")) & KILL != 0)
}

/// Whether a signal waits for this thread. It stands in for interrupts on a mount whose kernel sends none.
///
/// A wrong yes would give the caller errno 512. So a signal to the process counts only if no other thread can
/// have been chosen for it: each blocks it, or is in a sleep that it would have ended.
pub fn is_signalled(thread: u32) -> bool {
    let Some(status) = Status::of(thread) else { return false };
    let unblocked = !status.mask("SigBlk");
    if status.mask("SigPnd") & unblocked != 0 {
        return true;
    }
    let mut shared = status.mask("ShdPnd") & unblocked;
    if shared == 0 {
        return false;
    }
    for task in fs::read_dir(format!("/proc/{thread}/task")).into_iter().flatten().flatten() {
        let Ok(other) = task.file_name().to_string_lossy().parse::<u32>() else { continue };
        if other == thread {
            continue;
        }
        let Some(other) = Status::of(other) else { continue };
        if !other.field("State").starts_with('S') {
            shared &= other.mask("SigBlk");
        }
    }
    Status::of(thread).is_some_and(|status| status.mask("ShdPnd") & shared != 0)
}
