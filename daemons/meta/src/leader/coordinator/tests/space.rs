//! Quotas, garbage and the reaper.

use cpfs_proto::{
    Allocate, ByteRange, Create, Hello, Reap, Reserve, ShardReport, Usage, VolumeSpec, VolumeUse,
};

use super::harness::*;

const QUOTA: u64 = 8192;

fn with_quota() -> Shard {
    let mut shard = Shard::new();
    shard.apply(Kind::ResizeVolume(VolumeSpec {
        name: VOLUME.into(),
        quota_bytes: QUOTA,
        ..VolumeSpec::default()
    }));
    shard
}

fn reserve(bytes: u64) -> Operation {
    Operation::Reserve(Reserve { needed_bytes: bytes, wanted_bytes: bytes })
}

/// The orphans of each removal that is under way.
fn removals(shard: &Shard) -> Vec<Vec<u64>> {
    let inodes = |job: &Job| match job {
        Job::Remove { inodes, .. } => Some(inodes.clone()),
        _ => None,
    };
    shard.jobs.iter().filter_map(inodes).collect()
}

fn finish_removal(shard: &mut Shard) {
    let Some(Job::Remove { inodes, .. }) = shard.jobs.pop() else { panic!("no removal is under way") };
    shard.apply(Kind::Reap(Reap { inodes, removed: Vec::new() }));
}

/// Makes an orphan with data that nobody holds.
fn garbage(shard: &mut Shard, bytes: u64) -> InodeNumber {
    let file = shard.file_of("garbage", bytes);
    shard.call(A, unlink(shard.root, "garbage"));
    shard.forget(A, file);
    file
}

#[test]
fn a_reservation_gets_what_it_needs_and_at_most_an_eighth_of_the_rest() {
    // What another session has reserved, what is needed, what is wanted, and what is granted.
    let cases = [
        (0, 100, 200, Some(200)),
        (0, 0, QUOTA, Some(QUOTA / 8)),
        (0, 192, QUOTA, Some(192 + 1000)),
        (0, QUOTA, QUOTA, Some(QUOTA)),
        (0, QUOTA + 1, QUOTA + 1, None),
        (5000, 3192, QUOTA, Some(3192)),
        (5000, 3193, QUOTA, None),
    ];
    for (taken, needed_bytes, wanted_bytes, granted) in cases {
        let mut shard = with_quota();
        shard.call(B, reserve(taken));
        let request = shard.ask(A, Operation::Reserve(Reserve { needed_bytes, wanted_bytes }));
        match granted {
            Some(bytes) => assert_eq!(shard.reply(request).answer, Some(Answer::ReservedBytes(bytes))),
            None => {
                assert_eq!(shard.progress(request), Failed(Errno::DQUOT), "{needed_bytes} beside {taken}")
            }
        }
    }
}

#[test]
fn a_reservation_replaces_the_sessions_last_and_ends_with_the_session() {
    let mut shard = with_quota();
    shard.call(A, reserve(QUOTA));
    shard.call(A, reserve(QUOTA));
    assert_eq!(shard.attempt(B, reserve(1)), Failed(Errno::DQUOT));
    shard.end_session(A);
    assert_eq!(shard.attempt(B, reserve(QUOTA)), Done);
}

#[test]
fn a_new_leader_takes_a_clients_word_for_its_reservation() {
    let mut shard = with_quota();
    shard.fail_over();
    shard.attach(A, Hello { reserved_bytes: QUOTA, ..Hello::default() });
    shard.attach_all(&[B, C]);
    assert_eq!(shard.attempt(B, reserve(1)), Failed(Errno::DQUOT));
}

#[test]
fn fallocate_refuses_a_range_that_cannot_fit_but_sets_nothing_aside() {
    let mut shard = with_quota();
    let file = shard.file("file");
    for (end, expected) in [(QUOTA + 1, Failed(Errno::DQUOT)), (QUOTA, Done)] {
        let allocate =
            Allocate { inode: file.0, range: Some(ByteRange { start: 0, end }), grow: true, zero: false };
        assert_eq!(shard.attempt(A, mutation(Change::Allocate(allocate))), expected);
    }
    assert_eq!(shard.attempt(B, reserve(QUOTA)), Done);
}

#[test]
fn a_write_that_would_fit_once_garbage_is_removed_is_told_to_try_again() {
    let mut shard = with_quota();
    garbage(&mut shard, QUOTA);
    assert_eq!(shard.attempt(B, reserve(QUOTA)), Failed(Errno::AGAIN));
    assert_eq!(shard.attempt(B, reserve(QUOTA + 1)), Failed(Errno::DQUOT));
    shard.pass(TICK);
    finish_removal(&mut shard);
    assert_eq!(shard.attempt(B, reserve(QUOTA)), Done);
}

#[test]
fn nobody_waits_for_an_unlinked_file_that_stays_open() {
    let mut shard = with_quota();
    shard.file_of("open", QUOTA);
    shard.call(A, unlink(shard.root, "open"));
    assert_eq!(shard.attempt(B, reserve(1)), Failed(Errno::AGAIN));
    shard.pass(2 * SECOND);
    assert_eq!(shard.attempt(B, reserve(1)), Failed(Errno::DQUOT));
}

#[test]
fn with_several_shards_usage_comes_from_reports_that_were_asked_for_after_the_request() {
    let mut shard = with_quota();
    shard.add_shard();
    let requests = [A, B].map(|session| shard.ask(session, Operation::GetUsage(true)));
    assert_eq!(shard.usage_rounds, 1);

    let usage = VolumeUse { used_bytes: 192, inodes: 4, has_garbage: false };
    let report = ShardReport { volumes: [(shard.volume().id, usage)].into(), ..ShardReport::default() };
    let asked = shard.now();
    shard.with(|coordinator| coordinator.hear_report(1, asked, Ok(report)));
    shard.with(Coordinator::usage_reports_gathered);
    let whole = Usage { total_bytes: QUOTA, free_bytes: 8000, inodes: 5 };
    assert_eq!(shard.reply(requests[0]).answer, Some(Answer::Usage(whole)));
    assert_eq!(shard.progress(requests[1]), Waiting);
    assert_eq!(shard.usage_rounds, 2);
}

#[test]
fn an_unlinked_file_is_removed_when_nobody_holds_it() {
    let mut shard = Shard::new();
    let file = shard.file_of("file", 4096);
    shard.hold(B, file);
    shard.call(A, unlink(shard.root, "file"));
    shard.forget(A, file);
    shard.pass(5 * SECOND);
    assert!(shard.jobs.is_empty());
    shard.end_session(B);
    shard.pass(TICK);
    assert_eq!(removals(&shard), [[file.0]]);
    finish_removal(&mut shard);
    assert_eq!(shard.volume().used_bytes, 0);
}

#[test]
fn an_orphan_that_nobody_holds_is_handed_out_no_more() {
    let mut shard = Shard::new();
    let file = garbage(&mut shard, 4096);
    assert_eq!(shard.attempt(B, Operation::Hold(file.0)), Failed(Errno::STALE));
}

#[test]
fn an_orphan_is_kept_while_it_has_a_live_writer() {
    let mut shard = Shard::new();
    let anonymous = Create { write: true, anonymous: true, ..new_file(shard.root, "") };
    let file = shard.call(A, mutation(Change::Create(anonymous))).handed_out().unwrap();
    shard.forget(A, file);
    shard.pass(SECOND);
    assert!(shard.jobs.is_empty());
    shard.call(A, end_write(file, 1));
    shard.pass(TICK);
    assert_eq!(removals(&shard), [[file.0]]);
}

#[test]
fn a_new_leader_removes_no_orphan_until_every_session_has_said_what_it_holds() {
    let mut shard = Shard::new();
    let file = garbage(&mut shard, 4096);
    shard.fail_over();
    shard.attach_all(&[A, B]);
    shard.pass(SECOND);
    assert!(shard.jobs.is_empty());
    shard.attach_all(&[C]);
    shard.pass(TICK);
    assert_eq!(removals(&shard), [[file.0]]);
}

#[test]
fn a_group_has_one_removal_at_a_time_and_one_that_fails_is_made_again() {
    let mut shard = Shard::new();
    let first = garbage(&mut shard, 4096);
    shard.pass(TICK);
    let second = garbage(&mut shard, 4096);
    shard.pass(SECOND);
    assert_eq!(removals(&shard), [[first.0]]);
    let job = shard.jobs.pop().unwrap();
    shard.with(|coordinator| coordinator.job_failed(&job));
    shard.pass(TICK);
    assert_eq!(removals(&shard), [[first.0, second.0]]);
}
