//! Directory delegations, preallocated inodes and staged creates.

use cpfs_layout::limits::DEFERRED_CHANGES;
use cpfs_proto::{Create, Creation, Entry, Hello, ReadDirectory, Remove, Reply};

use super::harness::*;

/// A create that asks for the delegation, and for so many preallocated inodes.
fn preallocating(directory: InodeNumber, name: &'static str, count: u32) -> Operation {
    mutation(Change::Create(Create { write: true, spares: count, ..new_file(directory, name) }))
}

/// An unlink that asks for the delegation.
fn delegating_unlink(directory: InodeNumber, name: &'static str) -> Operation {
    mutation(Change::Remove(Remove {
        directory: directory.0,
        name: name.into(),
        claims: true,
        ..Remove::default()
    }))
}

fn stage(directory: InodeNumber, name: &'static str, inode: InodeNumber) -> Operation {
    let entry = Some(Entry { directory: directory.0, name: name.into(), inode: inode.0 });
    Operation::Entrust(Creation { entry, time: None })
}

fn grants_delegation(reply: &Reply) -> bool {
    matches!(reply.answer, Some(Answer::Claimed(_)))
}

/// A shard on which `A` has the root's delegation, and a preallocated inode.
fn with_delegation() -> (Shard, InodeNumber) {
    let mut shard = Shard::new();
    let reply = shard.call(A, preallocating(shard.root, "first", 1));
    assert_eq!(reply.answer, Some(Answer::Claimed(shard.root.0)));
    (shard, InodeNumber(reply.spares[0]))
}

/// A request in a directory, for a table.
type InDirectory = fn(InodeNumber) -> Operation;

#[test]
fn a_create_brings_up_to_128_inodes_each_anonymous_and_with_its_write_lease() {
    for (asked, given) in [(0, 0), (3, 3), (500, 128)] {
        let mut shard = Shard::new();
        let reply = shard.call(A, preallocating(shard.root, "first", asked));
        assert_eq!(reply.spares.len(), given);
        assert_eq!(grants_delegation(&reply), given > 0);
        for inode in reply.spares().map(|number| shard.inode(number)) {
            assert_eq!(inode.links, 0);
            assert_eq!(inode.writers, [A.0]);
        }
    }
}

#[test]
fn an_unlink_gets_the_delegation_only_if_it_succeeds() {
    let mut shard = Shard::new();
    let root = shard.root;
    shard.file("file");
    assert_eq!(shard.attempt(A, delegating_unlink(root, "absent")), Failed(Errno::NOENT));
    assert_eq!(shard.attempt(B, stat(root)), Done);
    assert!(grants_delegation(&shard.call(A, delegating_unlink(root, "file"))));
}

#[test]
fn a_delegation_is_not_granted_if_another_session_touches_the_directory_first() {
    let mut shard = Shard::new();
    shard.pause_commits();
    let request = shard.ask(A, preallocating(shard.root, "first", 1));
    shard.call(B, stat(shard.root));
    shard.resume_commits();
    assert!(!grants_delegation(&shard.reply(request)));
}

#[test]
fn there_are_no_delegations_with_several_shards() {
    let mut shard = Shard::new();
    shard.add_shard();
    let reply = shard.call(A, preallocating(shard.root, "first", 1));
    assert!(!grants_delegation(&reply));
    assert!(reply.spares.is_empty());
}

#[test]
fn any_other_use_of_the_directory_recalls_the_delegation_and_waits_until_it_is_given_back() {
    let cases: [(&str, InDirectory); 6] = [
        ("a stat", stat),
        ("a lookup", |root| lookup(root, "first")),
        ("a listing", |root| Operation::ReadDirectory(ReadDirectory { directory: root.0, after: 0 })),
        ("a create", |root| create(root, "second")),
        ("an unlink", |root| unlink(root, "first")),
        ("a chmod", |root| chmod(root, 0o700)),
    ];
    for (case, operation) in cases {
        let (mut shard, _) = with_delegation();
        let root = shard.root;
        let request = shard.ask(B, operation(root));
        assert_eq!(shard.progress(request), Waiting, "{case}");
        assert_eq!(shard.client(A).recalls, [root], "{case}");
        shard.say(A, Heard::Unclaim(root.0));
        assert_eq!(shard.progress(request), Done, "{case}");
    }
}

#[test]
fn only_its_own_session_can_give_a_delegation_back() {
    let (mut shard, _) = with_delegation();
    shard.say(B, Heard::Unclaim(shard.root.0));
    assert_eq!(shard.attempt(B, stat(shard.root)), Waiting);
    assert_eq!(shard.attempt(A, stat(shard.root)), Done);
}

#[test]
fn a_delegation_outlasts_a_failover_only_if_its_client_restates_it() {
    for (is_restated, expected) in [(true, Waiting), (false, Done)] {
        let (mut shard, _) = with_delegation();
        shard.fail_over();
        let claim = if is_restated { shard.root.0 } else { 0 };
        shard.attach(A, Hello { claim, ..Hello::default() });
        shard.attach_all(&[B, C]);
        assert_eq!(shard.attempt(B, stat(shard.root)), expected);
    }
}

#[test]
fn staging_a_create_needs_the_delegation_and_a_valid_name_and_costs_no_commit() {
    let cases = [(A, "name", Done), (B, "name", Failed(Errno::NOLCK)), (A, "a/b", Failed(Errno::INVAL))];
    for (session, name, expected) in cases {
        let (mut shard, inode) = with_delegation();
        shard.pause_commits();
        assert_eq!(shard.attempt(session, stage(shard.root, name, inode)), expected);
        assert_eq!(shard.uncommitted(), 0);
    }
}

#[test]
fn the_server_commits_staged_creates_when_their_client_has_been_silent_for_400_ms() {
    let (mut shard, inode) = with_delegation();
    shard.call(A, stage(shard.root, "staged", inode));
    shard.pass(4 * TICK);
    assert_eq!(shard.named("staged"), None);
    shard.pass(TICK);
    assert_eq!(shard.named("staged"), Some(inode));
    assert!(!shard.client(A).has_ended);
}

#[test]
fn those_who_wait_for_a_session_that_ends_find_its_staged_creates() {
    let (mut shard, inode) = with_delegation();
    shard.call(A, stage(shard.root, "staged", inode));
    let request = shard.ask(B, lookup(shard.root, "staged"));
    shard.end_session(A);
    assert_eq!(shard.reply(request).handed_out(), Some(inode));
}

#[test]
fn giving_the_delegation_back_drops_the_staged_creates() {
    let (mut shard, inode) = with_delegation();
    shard.call(A, stage(shard.root, "staged", inode));
    shard.say(A, Heard::Unclaim(shard.root.0));
    shard.end_session(A);
    assert_eq!(shard.named("staged"), None);
}

#[test]
fn a_session_can_stage_only_what_one_command_carries_until_some_are_committed() {
    let (mut shard, inode) = with_delegation();
    let again = stage(shard.root, "staged", inode);
    for _ in 0..DEFERRED_CHANGES {
        shard.call(A, again.clone());
    }
    assert_eq!(shard.attempt(A, again.clone()), Failed(Errno::NOBUFS));
    shard.pass(5 * TICK);
    assert_eq!(shard.attempt(A, again), Done);
}
