//! Sessions, their expiry, and what a new leader does about them.

use cpfs_layout::limits::{BUCKETS_PER_SEARCH, SESSION_REQUESTS};
use cpfs_proto::{FindInode, Hello, Reserve};
use tonic::{Code, Status};

use super::harness::*;

#[test]
fn a_session_that_is_not_renewed_ends_a_second_after_its_lease_of_15() {
    let mut shard = Shard::new();
    assert_eq!(shard.client(A).welcome.lease_ms, 15_000);
    shard.client(A).stops_renewing = true;
    shard.pass(16 * SECOND);
    assert!(!shard.client(A).has_ended);
    shard.pass(TICK);
    assert!(shard.client(A).has_ended);
    assert!(!shard.client(B).has_ended);
}

#[test]
fn a_server_that_hears_from_nobody_ends_no_session() {
    let mut shard = Shard::new();
    for session in [A, B, C] {
        shard.client(session).stops_renewing = true;
    }
    for server in &mut shard.servers {
        server.is_up = false;
    }
    shard.pass(60 * SECOND);
    assert!(!shard.client(A).has_ended);
}

#[test]
fn time_for_which_the_server_stood_still_counts_against_no_lease() {
    let mut shard = Shard::new();
    shard.client(A).stops_renewing = true;
    shard.stand_still(60 * SECOND);
    shard.pass(15 * SECOND);
    assert!(!shard.client(A).has_ended);
}

#[test]
fn a_client_that_renews_but_acknowledges_nothing_loses_its_session() {
    let mut shard = Shard::new();
    let file = shard.file("file");
    shard.client(A).stops_acknowledging = true;
    let change = shard.ask(B, chmod(file, 0o600));
    // It is renewed for one lease more, and that lease then runs out.
    shard.pass(31 * SECOND);
    assert_eq!(shard.progress(change), Waiting);
    shard.pass(TICK);
    assert!(shard.client(A).has_ended);
    assert_eq!(shard.progress(change), Done);
}

#[test]
fn only_the_sessions_own_client_can_attach_and_only_with_its_latest_hello() {
    let mut shard = Shard::new();
    let root = shard.root.0;
    let own = Identity::Client { root, read_only: false };
    let good = shard.hello(A, Hello::default());
    let cases = [
        ("another shard's Hello", Hello { shard: 1, ..good.clone() }, own, Code::Unavailable),
        (
            "another cluster's Hello",
            Hello { cluster: "other".into(), ..good.clone() },
            own,
            Code::PermissionDenied,
        ),
        (
            "a session that does not exist",
            Hello { session: 99, ..good.clone() },
            own,
            Code::FailedPrecondition,
        ),
        ("a Hello that was overtaken", Hello { number: 0, ..good.clone() }, own, Code::Unavailable),
        (
            "another volume's credential",
            good.clone(),
            Identity::Client { root: root + 1, read_only: false },
            Code::FailedPrecondition,
        ),
        (
            "a read-only credential",
            good.clone(),
            Identity::Client { root, read_only: true },
            Code::FailedPrecondition,
        ),
        ("its own client", good, own, Code::Ok),
    ];
    for (case, hello, identity, expected) in cases {
        let result = shard.with(|coordinator| coordinator.attach(hello, identity, None));
        let code = result.map_or_else(|failure| Status::from(failure).code(), |()| Code::Ok);
        assert_eq!(code, expected, "{case}");
    }
}

#[test]
fn a_new_leader_serves_a_volume_once_each_of_its_sessions_has_acknowledged_its_welcome() {
    let mut shard = Shard::new();
    shard.fail_over();
    shard.client(C).stops_acknowledging = true;
    shard.attach_all(&[A, B, C]);
    let request = shard.ask(A, stat(shard.root));
    assert_eq!(shard.progress(request), Waiting);
    shard.acknowledge(C);
    assert_eq!(shard.progress(request), Done);
}

#[test]
fn a_new_leader_waits_a_whole_lease_for_a_session_that_never_attaches() {
    let mut shard = Shard::new();
    shard.client(C).stops_renewing = true;
    shard.pass(10 * SECOND);
    shard.fail_over();
    shard.attach_all(&[A, B]);
    let request = shard.ask(A, stat(shard.root));
    shard.pass(16 * SECOND);
    assert_eq!(shard.progress(request), Waiting);
    shard.pass(TICK);
    assert_eq!(shard.progress(request), Done);
}

#[test]
fn a_mutation_that_is_retried_with_a_new_leader_gets_the_same_answer() {
    let mut shard = Shard::new();
    let request = shard.ask(A, create(shard.root, "file"));
    let made = shard.reply(request).handed_out;
    shard.fail_over();
    shard.attach_all(&[A, B, C]);
    shard.ask_again(request, create(shard.root, "file"));
    assert_eq!(shard.reply(request).handed_out, made);
}

#[test]
fn a_request_that_is_repeated_while_in_progress_is_proposed_once() {
    let mut shard = Shard::new();
    shard.pause_commits();
    let request = shard.ask(A, create(shard.root, "file"));
    shard.attach(A, Hello::default());
    shard.ask_again(request, create(shard.root, "file"));
    assert_eq!(shard.uncommitted(), 1);
    shard.resume_commits();
    assert_eq!(shard.progress(request), Done);
}

#[test]
fn a_read_only_session_can_neither_change_nor_reserve() {
    let mut shard = Shard::new();
    let root = shard.root;
    let reader = shard.open_session(true);
    let hello = shard.hello(reader, Hello::default());
    let identity = Identity::Client { root: root.0, read_only: true };
    shard.with(|coordinator| coordinator.attach(hello, identity, None)).unwrap();
    let cases = [
        ("a stat", stat(root), Done),
        ("a create", create(root, "file"), Failed(Errno::ROFS)),
        ("a reservation", Operation::Reserve(Reserve::default()), Failed(Errno::ROFS)),
    ];
    for (case, operation, expected) in cases {
        assert_eq!(shard.attempt(reader, operation), expected, "{case}");
    }
}

#[test]
fn a_session_with_too_many_requests_in_progress_is_refused_more() {
    let mut shard = Shard::new();
    shard.fail_over();
    shard.attach_all(&[A]);
    for _ in 0..SESSION_REQUESTS {
        assert_eq!(shard.attempt(A, stat(shard.root)), Waiting);
    }
    assert_eq!(shard.attempt(A, stat(shard.root)), Failed(Errno::NOBUFS));
}

#[test]
fn a_session_at_its_limit_of_inodes_is_handed_no_more_until_it_forgets_one() {
    let mut shard = Shard::new();
    shard.set_limit(Limit::INODES, 1);
    let file = shard.file("file");
    assert_eq!(shard.attempt(A, create(shard.root, "second")), Failed(Errno::NFILE));
    assert_eq!(shard.attempt(B, lookup(shard.root, "file")), Done);
    shard.forget(A, file);
    assert_eq!(shard.attempt(A, create(shard.root, "second")), Done);
}

#[test]
fn a_volume_at_its_limit_of_sessions_has_room_again_when_one_ends() {
    let mut shard = Shard::new();
    let volume = shard.volume().id();
    shard.set_limit(Limit::SESSIONS, 3);
    assert!(shard.with(|coordinator| coordinator.require_room_for_session(volume)).is_err());
    shard.end_session(C);
    assert!(shard.with(|coordinator| coordinator.require_room_for_session(volume)).is_ok());
}

#[test]
fn a_search_for_a_short_number_covers_its_whole_run_of_buckets_and_no_more() {
    let mut shard = Shard::new();
    let mkdir =
        cpfs_proto::Create { mode: cpfs_proto::FileKind::Directory as u32, ..new_file(shard.root, "d") };
    let directory = shard.call(A, mutation(Change::Create(mkdir))).handed_out().unwrap();
    let bucket = directory.bucket();
    assert!(bucket >= BUCKETS_PER_SEARCH, "the harness's seed must draw a later bucket");
    let cases = [
        (bucket, Done),
        (bucket - (BUCKETS_PER_SEARCH - 1), Done),
        (bucket - BUCKETS_PER_SEARCH, Failed(Errno::NOENT)),
        (bucket + 1, Failed(Errno::NOENT)),
    ];
    for (first_bucket, expected) in cases {
        let find = FindInode { short_number: directory.short(), first_bucket };
        assert_eq!(shard.attempt(B, Operation::FindInode(find)), expected, "from {first_bucket}");
    }
}
