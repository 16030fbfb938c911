//! The client's copy of its locks, deadlocks among its owners, and requests whose owners have gone.

use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_proto::LockKind::{Exclusive, Shared, Unlock};
use cpfs_proto::{Lock, LockKind, LocksRow};
use rustix::io::Errno;

use self::RequestStep::*;
use self::Step::*;
use super::{FILE, OTHER_FILE, REMOTE_FILE, Scratch, errno};
use crate::parts::handles::HandleId;
use crate::parts::locks::{LockRequests, Locks, LostLocks};

const ANN: u64 = 1;
const BOB: u64 = 2;
const CAT: u64 = 3;

/// Something that happens to the locks.
enum Step {
    /// A lock is granted, through the handle that has its owner's number.
    Grant(Lock),
    GrantThrough(u64, Lock),
    Release(Lock),
    Wait(Lock),
    /// An owner waits for a lock, and is interrupted.
    GiveUp(Lock),
    LoseSession(u8),
    Forget(InodeNumber),
}

fn after(steps: &[Step]) -> Locks {
    let mut locks = Locks::default();
    for step in steps {
        match *step {
            Grant(lock) => locks.grant(&lock, HandleId(lock.owner)),
            GrantThrough(handle, lock) => locks.grant(&lock, HandleId(handle)),
            Release(lock) => locks.unlock(&lock),
            Wait(lock) => _ = locks.begin_wait(lock).unwrap(),
            GiveUp(lock) => {
                let number = locks.begin_wait(lock).unwrap();
                locks.end_wait(number);
            }
            LoseSession(shard) => _ = locks.lose(shard),
            Forget(inode) => locks.forget(inode),
        }
    }
    locks
}

/// A lock on some bytes of `FILE`, both ends included.
const fn bytes(owner: u64, kind: LockKind, first: u64, last: u64) -> Lock {
    Lock { inode: FILE.0, owner, first, last, kind: kind as i32, pid: 42 }
}

const fn whole(owner: u64, kind: LockKind, inode: InodeNumber) -> Lock {
    Lock { inode: inode.0, ..bytes(owner, kind, 0, u64::MAX) }
}

const ANNS: Lock = bytes(ANN, Exclusive, 0, 9);
const BOBS: Lock = bytes(BOB, Exclusive, 10, 19);
const CATS: Lock = bytes(CAT, Exclusive, 20, 29);
const REMOTE: Lock = whole(BOB, Shared, REMOTE_FILE);

/// The same lock, as another owner would ask for it.
const fn wanted_by(owner: u64, lock: Lock) -> Lock {
    Lock { owner, ..lock }
}

#[test]
fn what_is_restated_after_a_failover() {
    rules! {
        "A shard is told of the locks on its own files":
            after(&[Grant(ANNS), Grant(REMOTE)]).held_on(1) => vec![REMOTE];
        "A released lock is not restated":
            after(&[Grant(ANNS), Grant(BOBS), Release(whole(ANN, Unlock, FILE))]).held_on(0) => vec![BOBS];
        "The rest of a partly released lock is restated":
            after(&[Grant(ANNS), Release(bytes(ANN, Unlock, 0, 4))]).held_on(0)
            => vec![bytes(ANN, Exclusive, 5, 9)];
        "A converted lock is restated as its new kind":
            after(&[Grant(ANNS), Grant(bytes(ANN, Shared, 0, 9))]).held_on(0)
            => vec![bytes(ANN, Shared, 0, 9)];
        "A lock that is only waited for is not restated":
            after(&[Wait(ANNS)]).held_on(0) => vec![];
        "An inode's locks go with it":
            after(&[Grant(ANNS), Forget(FILE)]).held_on(0) => vec![];
    }
}

#[test]
fn losing_a_session() {
    rules! {
        "The handles that held locks on the shard are named, to be broken":
            after(&[Grant(ANNS), GrantThrough(9, BOBS), Grant(REMOTE)]).lose(0)
            => vec![LostLocks { inode: FILE, handles: vec![HandleId(ANN), HandleId(9)] }];
        "A handle that had released its locks loses nothing":
            after(&[Grant(ANNS), Release(whole(ANN, Unlock, FILE))]).lose(0)
            => vec![LostLocks { inode: FILE, handles: vec![] }];
        "Lost locks are not restated to the next session":
            after(&[Grant(ANNS), LoseSession(0)]).held_on(0) => vec![];
        "Another shard's locks stay":
            after(&[Grant(REMOTE), LoseSession(0)]).held_on(1) => vec![REMOTE];
    }
}

#[test]
fn owners_and_their_handles() {
    const ANNS_SHARED: Lock = bytes(ANN, Shared, 50, 59);
    rules! {
        "An owner with no lock has nothing to release":
            after(&[Grant(BOBS)]).strongest(FILE, ANN, None) => None;
        "An owner's strongest lock is exclusive if any is":
            after(&[Grant(ANNS), Grant(ANNS_SHARED)]).strongest(FILE, ANN, None) => Some(Exclusive);
        "Another owner's exclusive lock does not count":
            after(&[Grant(BOBS), Grant(ANNS_SHARED)]).strongest(FILE, ANN, None) => Some(Shared);
        "A last close releases the locks that were taken through its handle":
            after(&[GrantThrough(8, ANNS)]).strongest(FILE, ANN, Some(HandleId(8))) => Some(Exclusive);
        "A late close does not release the locks of the next owner with that number":
            after(&[GrantThrough(8, ANNS), GrantThrough(9, ANNS)]).strongest(FILE, ANN, Some(HandleId(8)))
            => None;
        "Several owners may lock through one handle":
            after(&[GrantThrough(8, ANNS), GrantThrough(8, BOBS), Grant(CATS)])
                .owners_through(FILE, HandleId(8)) => vec![ANN, BOB];
        "An owner keeps its handle while it has any lock left":
            after(&[Grant(ANNS), Release(bytes(ANN, Unlock, 0, 4))]).owners_through(FILE, HandleId(ANN))
            => vec![ANN];
        "A lock of the other kind is a conversion":
            after(&[Grant(ANNS)]).converts(&ANNS_SHARED) => true;
        "A lock of the same kind is no conversion":
            after(&[Grant(ANNS)]).converts(&ANNS) => false;
        "Another owner's lock is not converted":
            after(&[Grant(BOBS)]).converts(&ANNS_SHARED) => false;
    }
}

#[test]
fn what_is_in_a_locks_way() {
    let is_blocked = |held, wanted| after(&[Grant(held)]).blocking_handles(&wanted).next().is_some();
    rules! {
        "An exclusive lock blocks a shared one": is_blocked(ANNS, bytes(BOB, Shared, 0, 9)) => true;
        "A shared lock blocks an exclusive one": is_blocked(bytes(BOB, Shared, 0, 9), ANNS) => true;
        "Shared locks do not block each other":
            is_blocked(bytes(ANN, Shared, 0, 9), bytes(BOB, Shared, 0, 9)) => false;
        "A lock's last byte is locked": is_blocked(ANNS, bytes(BOB, Exclusive, 9, 19)) => true;
        "A lock's first byte is locked": is_blocked(BOBS, bytes(ANN, Exclusive, 0, 10)) => true;
        "Adjacent locks do not block each other": is_blocked(ANNS, BOBS) => false;
        "An owner does not block itself": is_blocked(ANNS, ANNS) => false;
        "Another file's lock does not block": is_blocked(ANNS, whole(BOB, Exclusive, OTHER_FILE)) => false;
    }
}

#[test]
fn deadlocks() {
    const DEADLOCK: Option<Errno> = Some(Errno::DEADLK);
    const BOB_WAITS_FOR_ANN: Step = Wait(wanted_by(BOB, ANNS));
    let wait = |steps: &[Step], lock| errno(after(steps).begin_wait(lock));
    rules! {
        "An owner may wait for one that does not wait":
            wait(&[Grant(ANNS), Grant(BOBS)], wanted_by(ANN, BOBS)) => None;
        "Two owners may not wait for each other":
            wait(&[Grant(ANNS), Grant(BOBS), BOB_WAITS_FOR_ANN], wanted_by(ANN, BOBS)) => DEADLOCK;
        "Three owners may not wait in a circle":
            wait(
                &[Grant(ANNS), Grant(BOBS), Grant(CATS), BOB_WAITS_FOR_ANN, Wait(wanted_by(CAT, BOBS))],
                wanted_by(ANN, CATS),
            ) => DEADLOCK;
        "A circle may pass through several files and shards":
            wait(&[Grant(ANNS), Grant(REMOTE), BOB_WAITS_FOR_ANN], whole(ANN, Exclusive, REMOTE_FILE))
            => DEADLOCK;
        "Owners may wait in a chain":
            wait(&[Grant(ANNS), Grant(BOBS), BOB_WAITS_FOR_ANN], wanted_by(CAT, BOBS)) => None;
        "A wait that has ended closes no circle":
            wait(&[Grant(ANNS), Grant(BOBS), GiveUp(wanted_by(BOB, ANNS))], wanted_by(ANN, BOBS)) => None;
        "An owner may wait behind a circle that it is not in":
            wait(
                &[Wait(wanted_by(ANN, BOBS)), BOB_WAITS_FOR_ANN, Grant(ANNS), Grant(BOBS)],
                wanted_by(CAT, ANNS),
            ) => None;
    }
}

#[test]
fn the_unlock_mutex_outlasts_a_files_locks() {
    let mut locks = after(&[Grant(ANNS)]);
    let mutex = locks.unlock_mutex(FILE).unwrap();
    locks.unlock(&whole(ANN, Unlock, FILE));
    locks.grant(&BOBS, HandleId(BOB));
    assert!(Arc::ptr_eq(&mutex, &locks.unlock_mutex(FILE).unwrap()));
}

/// The locks that a successor has, if `FILE` was recorded after each step.
fn inherited_after(steps: &[Step]) -> Locks {
    let mut scratch = Scratch::new();
    for count in 1..=steps.len() {
        after(&steps[..count]).record(FILE, &mut scratch.log);
    }
    let mut successor = Locks::default();
    for (inode, row) in scratch.inherited().all::<LocksRow>().unwrap() {
        successor.inherit(InodeNumber(inode), row);
    }
    successor
}

#[test]
fn handover() {
    rules! {
        "A successor holds the same locks":
            inherited_after(&[Grant(ANNS), Grant(BOBS)]).held_on(0) => vec![ANNS, BOBS];
        "A successor knows their handles":
            inherited_after(&[GrantThrough(8, ANNS)]).owners_through(FILE, HandleId(8)) => vec![ANN];
        "A file whose locks were released leaves the log":
            inherited_after(&[Grant(ANNS), Release(whole(ANN, Unlock, FILE))]).lose(0) => vec![];
        "A file whose locks were lost leaves the log":
            inherited_after(&[Grant(ANNS), LoseSession(0)]).lose(0) => vec![];
    }
}

/// Something that happens to the requests for locks.
enum RequestStep {
    /// A lock is asked for, through the handle that has its owner's number.
    Ask(Lock),
    EndOldest,
    OwnerCloses(InodeNumber, u64),
    HandleCloses(u64),
}

/// What is known of the latest request.
struct Latest {
    has_closed: bool,
    follows_closed: bool,
}

fn latest_after(steps: &[RequestStep]) -> Latest {
    let mut requests = LockRequests::default();
    let mut asked = Vec::new();
    for step in steps {
        match *step {
            Ask(lock) => asked.push((requests.begin(&lock, HandleId(lock.owner)), lock)),
            EndOldest => requests.end(asked.remove(0).0),
            OwnerCloses(inode, owner) => requests.note_owner_closed(inode, owner),
            HandleCloses(handle) => requests.note_handle_closed(HandleId(handle)),
        }
    }
    let (number, lock) = asked.pop().unwrap();
    Latest { has_closed: requests.has_closed(number), follows_closed: requests.follows_closed(number, &lock) }
}

#[test]
fn requests_whose_owners_have_gone() {
    const ANN_CLOSES: RequestStep = OwnerCloses(FILE, ANN);
    rules! {
        "A request loses its owner when the owner closes the file":
            latest_after(&[Ask(ANNS), ANN_CLOSES, OwnerCloses(FILE, BOB)]).has_closed => true;
        "A request loses its owner when its handle is released":
            latest_after(&[Ask(ANNS), HandleCloses(ANN)]).has_closed => true;
        "Other owners', files' and handles' closes leave a request alone":
            latest_after(&[
                Ask(ANNS), OwnerCloses(FILE, BOB), OwnerCloses(OTHER_FILE, ANN), HandleCloses(BOB),
            ]).has_closed => false;
        "A close leaves a later request alone":
            latest_after(&[Ask(ANNS), ANN_CLOSES, Ask(ANNS)]).has_closed => false;
        "A request waits for an ownerless one with the same owner number, whose undoing would release it":
            latest_after(&[Ask(ANNS), ANN_CLOSES, Ask(ANNS)]).follows_closed => true;
        "It waits only until that request has ended":
            latest_after(&[Ask(ANNS), ANN_CLOSES, Ask(ANNS), EndOldest]).follows_closed => false;
        "A request does not wait for one that has its owner":
            latest_after(&[Ask(ANNS), Ask(ANNS)]).follows_closed => false;
        "A request does not wait for another owner's":
            latest_after(&[Ask(ANNS), ANN_CLOSES, Ask(BOBS)]).follows_closed => false;
        "A request does not wait for another file's":
            latest_after(&[Ask(ANNS), ANN_CLOSES, Ask(whole(ANN, Shared, OTHER_FILE))]).follows_closed
            => false;
        "A request does not wait for itself":
            latest_after(&[Ask(ANNS), ANN_CLOSES]).follows_closed => false;
    }
}
