//! Write leases, their recalls and fences, and the wait queues.

use cpfs_proto::{BeginWrite, Cleared, Hello, QueryAnswer, Recovered, SetAttributes};
use tokio::sync::oneshot;

use super::harness::*;

/// A shard on which `A` has the exclusive lease on a file that all three sessions hold.
fn with_writer() -> (Shard, InodeNumber) {
    let mut shard = Shard::new();
    let file = shard.file("file");
    shard.hold(B, file);
    shard.hold(C, file);
    shard.call(A, begin_write(file));
    (shard, file)
}

/// Likewise, but `A` and `B` share the lease.
fn with_shared_writers() -> (Shard, InodeNumber) {
    let (mut shard, file) = with_writer();
    shard.ask(B, begin_write(file));
    shard.call(A, end_write(file, 0));
    shard.call(A, begin_write(file));
    shard.client(A).recalls.clear();
    (shard, file)
}

fn append(file: InodeNumber) -> Operation {
    mutation(Change::BeginWrite(BeginWrite { inode: file.0, exclusive: true }))
}

fn truncate(file: InodeNumber, size: u64) -> Operation {
    mutation(Change::SetAttributes(SetAttributes {
        inode: file.0,
        size: Some(size),
        ..SetAttributes::default()
    }))
}

/// Ends the one job under way, which must be a recovery.
#[track_caller]
fn finish_recovery(shard: &mut Shard, end: u64) {
    let Some(Job::Recover(inode)) = shard.jobs.pop() else { panic!("no recovery is under way") };
    assert!(shard.jobs.is_empty());
    let lease_generation = inode.lease_generation;
    shard.apply(Kind::Recovered(Recovered {
        inode: inode.number,
        lease_generation,
        written: written(end),
        copy: 0,
    }));
}

/// Ends the one job under way, which must be a clearing.
#[track_caller]
fn finish_clearing(shard: &mut Shard) {
    let Some(Job::Clear(inode)) = shard.jobs.pop() else { panic!("no clearing is under way") };
    assert!(shard.jobs.is_empty());
    let lease_generation = inode.lease_generation;
    shard.apply(Kind::Cleared(Cleared { inode: inode.number, lease_generation, ..Cleared::default() }));
}

/// A request on a file, for a table.
type OnFile = fn(InodeNumber) -> Operation;

#[test]
fn a_lease_is_exclusive_unless_somebody_else_has_wanted_the_file_within_a_second() {
    for (quiet, is_exclusive) in [(SECOND - TICK, false), (SECOND, true)] {
        let (mut shard, file) = with_writer();
        assert!(shard.inode(file).exclusive);
        shard.ask(B, begin_read(file));
        shard.call(A, end_write(file, 1));
        shard.pass(quiet);
        shard.call(A, begin_write(file));
        assert_eq!(shard.inode(file).exclusive, is_exclusive, "after {quiet:?}");
    }
}

#[test]
fn an_exclusive_lease_is_recalled_for_whatever_needs_the_files_data_or_size() {
    let cases: [(&str, OnFile, bool); 4] = [
        ("a read", begin_read, true),
        ("a write", begin_write, true),
        ("a truncation", |file| truncate(file, 9), true),
        ("a chmod", |file| chmod(file, 0o600), false),
    ];
    for (case, operation, is_recalled) in cases {
        let (mut shard, file) = with_writer();
        let request = shard.ask(B, operation(file));
        assert_eq!(shard.client(A).recalls.contains(&file), is_recalled, "{case}");
        assert_eq!(shard.progress(request) == Waiting, is_recalled, "{case}");
        shard.call(A, end_write(file, 1));
        assert_eq!(shard.progress(request), Done, "{case}");
    }
}

#[test]
fn shared_leases_are_recalled_only_for_what_cannot_share() {
    let cases: [(&str, OnFile, bool); 4] = [
        ("a read", begin_read, false),
        ("a write", begin_write, false),
        ("an append", append, true),
        ("a truncation", |file| truncate(file, 9), true),
    ];
    for (case, operation, is_recalled) in cases {
        let (mut shard, file) = with_shared_writers();
        shard.ask(C, operation(file));
        for writer in [A, B] {
            assert_eq!(shard.client(writer).recalls.contains(&file), is_recalled, "{case}");
        }
    }
}

#[test]
fn a_recall_is_repeated_at_each_tick() {
    let (mut shard, file) = with_writer();
    shard.ask(B, begin_read(file));
    shard.pass(2 * TICK);
    assert_eq!(shard.client(A).recalls, [file; 3]);
}

#[test]
fn waiters_pass_in_order_so_that_writers_cannot_starve_a_reader() {
    let (mut shard, file) = with_writer();
    let first = shard.ask(B, append(file));
    let read = shard.ask(C, begin_read(file));
    shard.call(A, end_write(file, 1));
    let again = shard.ask(A, append(file));
    let requests = [first, read, again];
    assert_eq!(requests.map(|request| shard.progress(request)), [Done, Waiting, Waiting]);
    shard.call(B, end_write(file, 2));
    assert_eq!(requests.map(|request| shard.progress(request)), [Done, Done, Done]);
    assert!(told(&shard.reply(read)).writers.is_empty());
}

#[test]
fn a_writer_goes_ahead_of_those_who_wait_for_it() {
    let (mut shard, file) = with_writer();
    shard.ask(B, begin_write(file));
    assert_eq!(shard.attempt(A, begin_read(file)), Done);
}

#[test]
fn a_waiter_whose_session_has_ended_is_passed_over() {
    let (mut shard, file) = with_writer();
    shard.ask(B, append(file));
    let read = shard.ask(C, begin_read(file));
    shard.end_session(B);
    shard.call(A, end_write(file, 1));
    assert_eq!(shard.progress(read), Done);
    assert!(shard.inode(file).writers.is_empty());
}

#[test]
fn a_stat_recalls_nobody_and_gets_the_furthest_end_that_any_writer_reports() {
    let (mut shard, file) = with_shared_writers();
    let request = shard.ask(C, stat(file));
    for (writer, end) in [(A, 700), (B, 300)] {
        assert_eq!(shard.progress(request), Waiting);
        assert_eq!(shard.client(writer).recalls, []);
        let id = shard.client(writer).queries[0].id;
        shard.say(writer, Heard::Answer(QueryAnswer { id, written: written(end) }));
    }
    assert_eq!(told(&shard.reply(request)).size, 700);
}

#[test]
fn a_writer_that_attaches_again_is_asked_again() {
    let (mut shard, file) = with_writer();
    shard.ask(B, stat(file));
    shard.attach(A, Hello::default());
    let queries = &shard.client(A).queries;
    assert_eq!(queries[..], [queries[0]; 2]);
}

#[test]
fn a_dead_writers_file_is_fenced_and_cut_before_anybody_uses_it() {
    let cases: [(&str, OnFile); 3] = [("a stat", stat), ("a read", begin_read), ("a write", begin_write)];
    for (case, operation) in cases {
        let (mut shard, file) = with_writer();
        let generation = shard.inode(file).lease_generation;
        let request = shard.ask(B, operation(file));
        shard.end_session(A);
        finish_recovery(&mut shard, 4096);
        assert_eq!(shard.progress(request), Waiting, "{case}");
        finish_clearing(&mut shard);
        assert_eq!(told(&shard.reply(request)).size, 4096, "{case}");
        assert!(shard.inode(file).lease_generation > generation, "{case}");
    }
}

#[test]
fn the_live_writers_are_recalled_before_a_lost_one_is_fenced() {
    let (mut shard, file) = with_shared_writers();
    shard.end_session(A);
    assert_eq!(shard.client(B).recalls, [file]);
    assert!(shard.jobs.is_empty());
    shard.call(B, end_write(file, 1));
    finish_recovery(&mut shard, 1);
}

#[test]
fn a_failed_job_fails_its_waiters_but_a_stat_makes_do_with_the_record() {
    let (mut shard, file) = with_writer();
    shard.end_session(A);
    let requests = [begin_read(file), stat(file)].map(|operation| shard.ask(B, operation));
    let job = shard.jobs.pop().unwrap();
    shard.with(|coordinator| coordinator.job_failed(&job));
    assert_eq!(requests.map(|request| shard.progress(request)), [Failed(Errno::IO), Done]);
}

#[test]
fn a_failed_job_is_tried_again_after_ten_seconds_or_for_a_new_waiter() {
    for has_waiter in [false, true] {
        let (mut shard, file) = with_writer();
        shard.end_session(A);
        let job = shard.jobs.pop().unwrap();
        shard.with(|coordinator| coordinator.job_failed(&job));
        shard.pass(10 * SECOND);
        assert!(shard.jobs.is_empty());
        if has_waiter {
            shard.ask(B, begin_read(file));
        } else {
            shard.pass(TICK);
        }
        finish_recovery(&mut shard, 0);
    }
}

#[test]
fn a_read_waits_for_a_truncation_to_be_cleared_which_a_new_leader_finishes() {
    let mut shard = Shard::new();
    let file = shard.file_of("file", 8192);
    shard.call(A, truncate(file, 100));
    shard.fail_over();
    shard.attach_all(&[A, B, C]);
    shard.pass(TICK);
    assert_eq!(shard.jobs.len(), 1);
    let read = shard.ask(B, begin_read(file));
    assert_eq!(shard.progress(read), Waiting);
    finish_clearing(&mut shard);
    assert_eq!(shard.progress(read), Done);
}

#[test]
fn an_exclusion_recalls_the_writer_and_then_keeps_out_writers_but_not_readers() {
    let (mut shard, file) = with_writer();
    let (granted, mut grant) = oneshot::channel();
    let ticket = shard.with(|coordinator| coordinator.exclude_writers(file, granted));
    assert_eq!(shard.client(A).recalls, [file]);
    assert!(grant.try_recv().is_err());
    shard.call(A, end_write(file, 1));
    assert_eq!(grant.try_recv(), Ok(true));

    let write = shard.ask(B, begin_write(file));
    assert_eq!(shard.attempt(C, begin_read(file)), Done);
    assert_eq!(shard.progress(write), Waiting);
    shard.with(|coordinator| coordinator.admit_writers(file, ticket));
    assert_eq!(shard.progress(write), Done);
}
