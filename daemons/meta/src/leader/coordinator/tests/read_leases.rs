//! Read leases, and the invalidations that go before a mutation's reply.

use cpfs_proto::{Forget, HeldInode, Hello, Outcome};
use tokio::sync::oneshot;

use super::harness::*;

#[test]
fn a_mutation_is_answered_only_when_every_other_holder_has_acknowledged() {
    let mut shard = Shard::new();
    let file = shard.file("file");
    for session in [B, C] {
        assert!(shard.hold(session, file));
        shard.client(session).stops_acknowledging = true;
    }
    let change = shard.ask(A, chmod(file, 0o600));
    for session in [B, C] {
        assert_eq!(shard.client(session).revoked(), [file]);
        assert_eq!(shard.progress(change), Waiting);
        shard.acknowledge(session);
    }
    assert_eq!(shard.progress(change), Done);
}

#[test]
fn neither_the_author_nor_a_session_that_holds_nothing_is_invalidated() {
    let mut shard = Shard::new();
    let file = shard.file("file");
    let reply = shard.call(A, chmod(file, 0o600));
    assert!(reply.inodes[0].leased);
    assert_eq!(shard.client(A).revoked(), []);
    assert_eq!(shard.client(B).revoked(), []);
}

#[test]
fn a_lease_is_revoked_once_but_every_mutation_waits_for_that() {
    let mut shard = Shard::new();
    let file = shard.file("file");
    shard.client(A).stops_acknowledging = true;
    let changes = [0o600, 0o400].map(|mode| shard.ask(B, chmod(file, mode)));
    assert_eq!(shard.client(A).revoked(), [file]);
    assert_eq!(changes.map(|change| shard.progress(change)), [Waiting, Waiting]);
    shard.acknowledge(A);
    assert_eq!(changes.map(|change| shard.progress(change)), [Done, Done]);
}

#[test]
fn a_withheld_reply_tells_what_is_true_as_it_leaves() {
    let mut shard = Shard::new();
    let file = shard.file("file");
    shard.hold(B, file);
    shard.client(B).stops_acknowledging = true;
    let first = shard.ask(A, chmod(file, 0o600));
    shard.ask(C, chmod(file, 0o400));
    shard.acknowledge(B);
    assert_eq!(told(&shard.reply(first)).mode & 0o777, 0o400);
}

#[test]
fn a_create_revokes_the_leases_on_its_directory_which_cover_absent_names() {
    let mut shard = Shard::new();
    let root = shard.root;
    shard.hold(B, root);
    assert_eq!(shard.attempt(B, lookup(root, "file")), Failed(Errno::NOENT));
    shard.file("file");
    assert_eq!(shard.client(B).revoked(), [root]);
}

#[test]
fn a_holder_hears_that_a_name_has_gone_even_when_it_has_no_lease() {
    let mut shard = Shard::new();
    let file = shard.file("file");
    shard.call(B, chmod(file, 0o600));
    shard.call(B, unlink(shard.root, "file"));
    let last = shard.client(A).invalidations.pop().unwrap();
    assert!(last.inodes.is_empty());
    assert_eq!(last.names[0].name, "file");
}

#[test]
fn a_forget_ends_a_hold_unless_a_later_reply_has_handed_the_inode_out_again() {
    for (is_overtaken, expected) in [(false, false), (true, true)] {
        let mut shard = Shard::new();
        let file = shard.file("file");
        let seen = shard.client(A).last_seen;
        if is_overtaken {
            shard.call(A, lookup(shard.root, "file"));
        }
        shard.say(A, Heard::Forget(Forget { inodes: vec![file.0], seen }));
        assert_eq!(shard.with(|coordinator| coordinator.is_held(file)), expected, "{is_overtaken}");
    }
}

#[test]
fn a_holder_with_no_stream_is_waited_for_and_hears_when_it_attaches() {
    let mut shard = Shard::new();
    let file = shard.file("file");
    shard.with(|coordinator| coordinator.detach(A));
    let change = shard.ask(B, chmod(file, 0o600));
    assert_eq!(shard.progress(change), Waiting);
    shard.attach(A, Hello::default());
    assert_eq!(shard.client(A).revoked(), [file]);
    assert_eq!(shard.progress(change), Done);
}

#[test]
fn a_welcome_says_which_of_the_stated_inodes_have_changed_and_which_are_gone() {
    for is_resuming in [true, false] {
        let mut shard = Shard::new();
        let [same, changed, unlinked] = ["same", "changed", "unlinked"].map(|name| shard.file(name));
        let held = |inode: InodeNumber| HeldInode { inode: inode.0, version: shard.inode(inode).version };
        let mut inodes = [same, changed, unlinked].map(held).to_vec();
        inodes.push(HeldInode { inode: 999, version: 1 });
        shard.call(B, chmod(changed, 0o600));
        shard.call(B, unlink(shard.root, "unlinked"));

        shard.attach(A, Hello { inodes, resuming: is_resuming, ..Hello::default() });
        let welcome = &shard.client(A).welcome;
        // An orphan that no live session held may have lost its data.
        if is_resuming {
            assert_eq!(welcome.changed, [changed.0, unlinked.0]);
            assert_eq!(welcome.gone, [999]);
        } else {
            assert_eq!(welcome.changed, [changed.0]);
            assert_eq!(welcome.gone, [unlinked.0, 999]);
        }
    }
}

#[test]
fn a_file_that_another_session_is_writing_gets_no_read_lease() {
    let mut shard = Shard::new();
    let file = shard.file("file");
    shard.call(A, begin_write(file));
    assert!(shard.hold(A, file));
    assert!(!shard.hold(B, file));
    shard.call(A, end_write(file, 1));
    assert!(shard.hold(B, file));
}

#[test]
fn another_shard_is_answered_only_when_the_holders_here_have_acknowledged() {
    let mut shard = Shard::new();
    let file = shard.file("file");
    shard.client(A).stops_acknowledging = true;
    shard.ask(B, chmod(file, 0o600));
    let (done, mut signal) = oneshot::channel();
    let outcome = Outcome { changed: vec![file.0], ..Outcome::default() };
    shard.with(|coordinator| coordinator.when_invalidated(&outcome, done));
    assert!(signal.try_recv().is_err());
    shard.acknowledge(A);
    assert!(signal.try_recv().is_ok());
}
