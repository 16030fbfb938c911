//! flock and fcntl locks.

use std::ops::RangeInclusive;

use cpfs_proto::LockKind::{Exclusive, Shared, Unlock};
use cpfs_proto::{Hello, Lock, LockKind, SetLock};

use super::harness::*;

const PID: u32 = 77;

fn lock(file: InodeNumber, kind: LockKind, range: RangeInclusive<u64>) -> Lock {
    Lock { inode: file.0, owner: 1, first: *range.start(), last: *range.end(), kind: kind.into(), pid: PID }
}

fn try_lock(lock: Lock) -> Operation {
    Operation::SetLock(SetLock { lock: Some(lock), wait: false })
}

fn wait_for(lock: Lock) -> Operation {
    Operation::SetLock(SetLock { lock: Some(lock), wait: true })
}

/// A shard on which `A` has locked bytes 10 to 19 of a file.
fn with_lock(kind: LockKind) -> (Shard, InodeNumber) {
    let mut shard = Shard::new();
    let file = shard.file("file");
    shard.call(A, try_lock(lock(file, kind, 10..=19)));
    (shard, file)
}

#[test]
fn locks_of_different_owners_conflict_where_they_overlap_unless_both_are_shared() {
    let cases = [
        (Shared, B, Shared, 10..=19, Done),
        (Shared, B, Exclusive, 19..=29, Failed(Errno::AGAIN)),
        (Exclusive, B, Shared, 0..=10, Failed(Errno::AGAIN)),
        (Exclusive, B, Exclusive, 20..=29, Done),
        (Exclusive, A, Exclusive, 0..=99, Done),
        (Shared, B, Shared, RangeInclusive::new(5, 4), Failed(Errno::INVAL)),
    ];
    for (held, session, wanted, range, expected) in cases {
        let case = format!("{wanted:?} {range:?} for {session} beside {held:?}");
        let (mut shard, file) = with_lock(held);
        assert_eq!(shard.attempt(session, try_lock(lock(file, wanted, range))), expected, "{case}");
    }
}

#[test]
fn the_first_waiter_gets_a_lock_that_comes_free() {
    let (mut shard, file) = with_lock(Exclusive);
    let waiters = [B, C].map(|session| shard.ask(session, wait_for(lock(file, Exclusive, 10..=19))));
    shard.call(A, try_lock(lock(file, Unlock, 10..=19)));
    assert_eq!(waiters.map(|waiter| shard.progress(waiter)), [Done, Waiting]);
}

#[test]
fn a_waiter_is_told_to_ask_again_after_a_tenth_of_a_second() {
    let (mut shard, file) = with_lock(Exclusive);
    let waiter = shard.ask(B, wait_for(lock(file, Shared, 10..=19)));
    assert_eq!(shard.progress(waiter), Waiting);
    shard.pass(TICK);
    assert_eq!(shard.progress(waiter), Failed(Errno::AGAIN));
}

#[test]
fn a_sessions_locks_end_with_it() {
    let (mut shard, file) = with_lock(Exclusive);
    let waiter = shard.ask(B, wait_for(lock(file, Shared, 10..=19)));
    shard.end_session(A);
    assert_eq!(shard.progress(waiter), Done);
}

#[test]
fn a_lock_outlasts_a_failover_only_if_its_client_restates_it() {
    for (is_restated, expected) in [(true, Failed(Errno::AGAIN)), (false, Done)] {
        let (mut shard, file) = with_lock(Exclusive);
        let held = lock(file, Exclusive, 10..=19);
        shard.fail_over();
        shard.attach_all(&[B, C]);
        let rival = shard.ask(B, try_lock(held));
        let locks = if is_restated { vec![held] } else { Vec::new() };
        shard.attach(A, Hello { locks, ..Hello::default() });
        assert_eq!(shard.progress(rival), expected);
    }
}

#[test]
fn a_test_names_the_holders_process_only_to_its_own_session() {
    let (mut shard, file) = with_lock(Exclusive);
    for (session, pid) in [(A, PID), (B, 0)] {
        let reply = shard.call(session, Operation::TestLock(Lock { owner: 2, ..lock(file, Shared, 0..=99) }));
        let conflict = Lock { owner: 0, pid, ..lock(file, Exclusive, 10..=19) };
        assert_eq!(reply.answer, Some(Answer::Conflict(conflict)));
    }
}

#[test]
fn a_session_at_its_limit_gets_no_new_lock_but_may_split_ranges_up_to_twice_the_limit() {
    let (mut shard, file) = with_lock(Exclusive);
    shard.set_limit(Limit::LOCKS, 1);
    let steps = [
        (Shared, 50..=59, Failed(Errno::NOLCK)),
        (Unlock, 12..=12, Done),
        (Unlock, 15..=15, Failed(Errno::NOLCK)),
        (Unlock, 0..=99, Done),
        (Shared, 50..=59, Done),
    ];
    for (step, (kind, range, expected)) in steps.into_iter().enumerate() {
        assert_eq!(shard.attempt(A, try_lock(lock(file, kind, range))), expected, "step {step}");
    }
}
