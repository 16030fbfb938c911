//! When creates and unlinks may be deferred, how they are committed, and what is undone.

use cpfs_layout::InodeNumber;
use cpfs_proto::mutation::Change;
use cpfs_proto::{Create, Creation, Creations, Inode, Mutation, Reply, Unlinks, Xattr};
use futures::FutureExt;

use self::RunStep::*;
use self::Step::*;
use super::{DIRECTORY, FILE, OTHER_DIRECTORY, OTHER_FILE, OTHER_SESSION, SESSION, entry, instantly, time};
use crate::parts::deferred::{
    ChangeKind, Deferred, DeferredChange, DeferredStep, Preallocated, Runs, Template,
};

/// Something that happens in `DIRECTORY`. The steps are a second apart, and the first is at time 1.
enum Step {
    Make(&'static str, InodeNumber),
    Unlink(&'static str, InodeNumber),
    UnlinkMany(usize),
    /// A predecessor had made a file, in `OTHER_SESSION` and at time 50.
    InheritCreate(&'static str, InodeNumber),
    InheritUndone,
    /// A request that could tell waits for the deferred changes.
    Await,
    BeginCommit,
    /// The commit succeeds, and has given names to these files.
    Committed(&'static [InodeNumber]),
    CommitFails,
    Fsync,
    LoseStream,
    Tick,
    EndDelegation,
    ReturnDelegation,
}

const MAKE_A: Step = Make("a", FILE);
const MAKE_B: Step = Make("b", OTHER_FILE);
const UNLINK_A: Step = Unlink("a", FILE);
const UNLINK_B: Step = Unlink("b", OTHER_FILE);

/// The part after the steps, which begin when `SESSION` is given the delegation of `DIRECTORY`.
fn after(steps: &[Step]) -> Deferred {
    let mut deferred = Deferred::default();
    deferred.accept_delegation(DIRECTORY, Some(SESSION));
    for (seconds, step) in (1..).zip(steps) {
        let now = time(seconds);
        match *step {
            Make(name, inode) => {
                let staging = std::future::ready(true).boxed().shared();
                deferred.push(DeferredChange::create(entry(name, inode), now, Some(staging)), now);
            }
            Unlink(name, inode) => deferred.push(DeferredChange::unlink(entry(name, inode)), now),
            UnlinkMany(count) => {
                for _ in 0..count {
                    deferred.push(DeferredChange::unlink(entry("many", FILE)), now);
                }
            }
            InheritCreate(name, inode) => {
                deferred
                    .inherit(DeferredChange::create(entry(name, inode), time(50), None), Some(OTHER_SESSION));
            }
            InheritUndone => deferred.inherit_undone(DIRECTORY),
            Await => _ = deferred.await_all(),
            BeginCommit => _ = deferred.begin_commit(),
            Committed(named) => _ = deferred.finish_commit(Some(&naming(named))),
            CommitFails => _ = deferred.finish_commit(None),
            Fsync => _ = deferred.take_undone(DIRECTORY),
            LoseStream => deferred.doubt_staging(),
            Tick => _ = deferred.tick(),
            EndDelegation => deferred.end_delegation(),
            ReturnDelegation => deferred.note_delegation_returned(),
        }
    }
    deferred
}

fn naming(inodes: &[InodeNumber]) -> Reply {
    Reply { names: inodes.iter().map(|inode| entry("named", *inode)).collect(), ..Reply::default() }
}

#[test]
fn the_delegation() {
    rules! {
        "A session may defer in the directory that is delegated to it":
            after(&[]).has_delegation(DIRECTORY, Some(SESSION)) => true;
        "It may not defer in another directory":
            after(&[]).has_delegation(OTHER_DIRECTORY, Some(SESSION)) => false;
        "A later session may not defer there":
            after(&[]).has_delegation(DIRECTORY, Some(OTHER_SESSION)) => false;
        "Nothing is deferred under a delegation that is ending":
            after(&[EndDelegation]).has_delegation(DIRECTORY, Some(SESSION)) => false;
        "A delegation is restated after a failover, even while it is ending":
            after(&[EndDelegation]).delegated_to(Some(SESSION)) => Some(DIRECTORY);
        "A later session does not restate it":
            after(&[]).delegated_to(Some(OTHER_SESSION)) => None;
        "A delegation is not returned before it ends":
            after(&[]).delegation_to_return() => None;
        "A delegation is not returned while a change is uncommitted":
            after(&[UNLINK_A, BeginCommit, EndDelegation]).delegation_to_return() => None;
        "An ending delegation is returned after the last commit":
            after(&[UNLINK_A, BeginCommit, EndDelegation, Committed(&[])]).delegation_to_return()
            => Some(DIRECTORY);
        "A returned delegation is gone":
            after(&[EndDelegation, ReturnDelegation]).delegated() => None;
    }
}

#[test]
fn housekeeping() {
    rules! {
        "A new delegation lasts for one round": after(&[]).tick() => DeferredStep::Nothing;
        "A delegation ends after a round without use": after(&[Tick]).tick() => DeferredStep::EndDelegation;
        "Each round commits what was deferred in it": after(&[Tick, MAKE_A]).tick() => DeferredStep::Commit;
        "A change that is still uncommitted is no use of the delegation":
            after(&[MAKE_A, Tick]).tick() => DeferredStep::EndDelegation;
        "With no delegation there is nothing to do": Deferred::default().tick() => DeferredStep::Nothing;
    }
}

#[test]
fn which_changes_may_join() {
    rules! {
        "A create may follow a create": after(&[MAKE_A]).has_room_for(ChangeKind::Create) => true;
        "An unlink may not follow a create": after(&[MAKE_A]).has_room_for(ChangeKind::Unlink) => false;
        "A create may not follow an unlink": after(&[UNLINK_A]).has_room_for(ChangeKind::Create) => false;
        "A change may join while a commit is on its way":
            after(&[MAKE_A, BeginCommit]).has_room_for(ChangeKind::Create) => true;
        "The 256th change is deferred": after(&[UnlinkMany(255)]).has_room_for(ChangeKind::Unlink) => true;
        "The 257th change is not": after(&[UnlinkMany(256)]).has_room_for(ChangeKind::Unlink) => false;
        "No change may pass a request that waits":
            after(&[MAKE_A, Await]).has_room_for(ChangeKind::Create) => false;
        "The request waits for the changes that were not in the commit, too":
            after(&[MAKE_A, BeginCommit, MAKE_B, Await, Committed(&[FILE])]).is_awaited() => true;
        "Any change may join once all are committed":
            after(&[MAKE_A, Await, BeginCommit, Committed(&[FILE])]).has_room_for(ChangeKind::Unlink) => true;
        "Nobody waits when nothing is deferred": after(&[]).await_all() => false;
        "63 changes wait for the next round": after(&[UnlinkMany(63)]).is_batch_full() => false;
        "64 changes are committed at once": after(&[UnlinkMany(64)]).is_batch_full() => true;
    }
}

#[test]
fn which_requests_may_overtake() {
    rules! {
        "A lookup of another name may overtake creates":
            after(&[MAKE_A]).leaves_lookup_alone(DIRECTORY, b"b") => true;
        "So may a lookup of the same name in another directory":
            after(&[MAKE_A]).leaves_lookup_alone(OTHER_DIRECTORY, b"a") => true;
        "A lookup of a new name may not":
            after(&[MAKE_A, MAKE_B]).leaves_lookup_alone(DIRECTORY, b"b") => false;
        "No lookup may overtake unlinks":
            after(&[UNLINK_A]).leaves_lookup_alone(OTHER_DIRECTORY, b"b") => false;
        "A directory's removal may follow its unlinks once all are on their way":
            after(&[UNLINK_A, BeginCommit]).directory_being_emptied() => Some(DIRECTORY);
        "It may not pass an unlink that has not been sent":
            after(&[UNLINK_A, BeginCommit, UNLINK_B]).directory_being_emptied() => None;
        "Nor after the earlier unlinks are committed":
            after(&[UNLINK_A, BeginCommit, UNLINK_B, Committed(&[])]).directory_being_emptied() => None;
        "It may not follow creates":
            after(&[MAKE_A, BeginCommit]).directory_being_emptied() => None;
    }
}

#[test]
fn commits() {
    let commit = |seconds, change| {
        Some(Mutation { now: Some(time(seconds)), change: Some(change), ..Mutation::default() })
    };
    let unlinks = |entries| Change::Unlinks(Unlinks { session: SESSION.0, entries });
    let creations = |session, creations| Change::Creations(Creations { session, creations });
    let made = |name, inode, seconds| Creation { entry: Some(entry(name, inode)), time: Some(time(seconds)) };
    rules! {
        "Nothing is committed when nothing is deferred":
            after(&[]).begin_commit() => None;
        "Unlinks are committed together and in order, at the time of the last":
            after(&[UNLINK_A, UNLINK_B]).begin_commit()
            => commit(2, unlinks(vec![entry("a", FILE), entry("b", OTHER_FILE)]));
        "Each create keeps its own time":
            after(&[MAKE_A, MAKE_B]).begin_commit()
            => commit(2, creations(SESSION.0, vec![made("a", FILE, 1), made("b", OTHER_FILE, 2)]));
        "A commit that is sent again takes the later changes with it":
            after(&[UNLINK_A, BeginCommit, UNLINK_B]).begin_commit()
            => commit(3, unlinks(vec![entry("a", FILE), entry("b", OTHER_FILE)]));
        "A change that came during a commit is left for the next":
            after(&[UNLINK_A, BeginCommit, UNLINK_B, Committed(&[])]).begin_commit()
            => commit(3, unlinks(vec![entry("b", OTHER_FILE)]));
        "A predecessor's change is committed in the session and at the time that it was made":
            after(&[InheritCreate("a", FILE)]).begin_commit()
            => commit(50, creations(OTHER_SESSION.0, vec![made("a", FILE, 50)]));
        "It is committed at once":
            after(&[InheritCreate("a", FILE)]).is_awaited() => true;
        "Its delegation is then returned":
            after(&[InheritCreate("a", FILE), BeginCommit, Committed(&[FILE])]).delegation_to_return()
            => Some(DIRECTORY);
    }
}

#[test]
fn undone_changes() {
    let undone = |steps: &[Step], reply: Option<Reply>| -> Vec<InodeNumber> {
        let concluded = after(steps).finish_commit(reply.as_ref());
        concluded.iter().filter(|one| one.is_undone).map(|one| one.change.inode()).collect()
    };
    rules! {
        "A failed commit undoes its own changes, and no later one":
            undone(&[UNLINK_A, BeginCommit, UNLINK_B], None) => vec![FILE];
        "A successful commit undoes no unlink":
            undone(&[UNLINK_A, BeginCommit], Some(naming(&[]))) => vec![];
        "A create is undone if the reply does not name its file":
            undone(&[MAKE_A, MAKE_B, BeginCommit], Some(naming(&[FILE]))) => vec![OTHER_FILE];
        "The directory's next fsync reports an undone change":
            after(&[UNLINK_A, BeginCommit, CommitFails]).take_undone(DIRECTORY) => true;
        "Only the next fsync does":
            after(&[UNLINK_A, BeginCommit, CommitFails, Fsync]).take_undone(DIRECTORY) => false;
        "Another directory's fsync does not":
            after(&[UNLINK_A, BeginCommit, CommitFails]).take_undone(OTHER_DIRECTORY) => false;
        "A committed change leaves nothing to report":
            after(&[MAKE_A, BeginCommit, Committed(&[FILE])]).take_undone(DIRECTORY) => false;
        "A successor reports what its predecessor had not":
            after(&[InheritUndone]).take_undone(DIRECTORY) => true;
    }
}

/// What the close of a file waits for.
#[derive(Debug, PartialEq)]
enum CloseAwaits {
    Nothing,
    Staging,
    Commit,
}

#[test]
fn closing_a_new_file() {
    let close = |steps: &[Step]| match after(steps).create_of(FILE).map(DeferredChange::staging) {
        None => CloseAwaits::Nothing,
        Some(Some(_)) => CloseAwaits::Staging,
        Some(None) => CloseAwaits::Commit,
    };
    rules! {
        "Close waits until the active server has the name": close(&[MAKE_A]) => CloseAwaits::Staging;
        "If that server may be gone, close waits for the commit":
            close(&[MAKE_A, LoseStream]) => CloseAwaits::Commit;
        "Close does not wait for a committed create":
            close(&[MAKE_A, BeginCommit, Committed(&[FILE])]) => CloseAwaits::Nothing;
        "Close does not wait for another file's create": close(&[MAKE_B]) => CloseAwaits::Nothing;
        "Close does not wait for an unlink": close(&[UNLINK_A]) => CloseAwaits::Nothing;
    }
}

#[test]
fn records_that_lack_the_deferred_changes() {
    let seen = |steps: &[Step], mut record: Inode| {
        after(steps).apply_to(&mut record);
        record
    };
    let at = |seconds| Some(time(seconds));
    let empty = || Inode { number: DIRECTORY.0, ..Inode::default() };
    let anonymous = || Inode { number: FILE.0, anonymous_of: SESSION.0, ..Inode::default() };
    rules! {
        "A directory has the time of its last deferred change":
            seen(&[UNLINK_A, UNLINK_B], empty()) => Inode { mtime: at(2), ctime: at(2), ..empty() };
        "A directory with a deferred create is not empty":
            seen(&[MAKE_A], empty()).entries => 1;
        "A directory that has entries keeps their count":
            seen(&[MAKE_A], Inode { entries: 5, ..empty() }).entries => 5;
        "A preallocated inode has its name's link, and the time of its own create":
            seen(&[MAKE_A, MAKE_B], anonymous())
            => Inode { links: 1, anonymous_of: 0, atime: at(1), mtime: at(1), ctime: at(1), ..anonymous() };
        "Its birth time is that of the create, if it has one":
            seen(&[MAKE_A], Inode { birth_time: at(0), ..anonymous() }).birth_time => at(1);
        "A file that the server has named is left alone":
            seen(&[MAKE_A], Inode { anonymous_of: 0, ..anonymous() }).mtime => None;
        "An unused preallocated inode is left alone":
            seen(&[MAKE_B], anonymous()) => anonymous();
        "A record is left alone once all is committed":
            seen(&[UNLINK_A, BeginCommit, Committed(&[])], empty()) => empty();
    }
}

/// Something that bears on whether creates or unlinks are a run.
enum RunStep {
    /// So many files are made in `DIRECTORY`.
    Creates(u32),
    CreatesElsewhere(u32),
    Removes(u32),
    /// A change is made that is not deferred.
    Commit(Change),
    Round,
    Recall,
}

fn runs(steps: &[RunStep]) -> Runs {
    let mut runs = Runs::default();
    for step in steps {
        match step {
            Creates(count) => count_creates(&mut runs, DIRECTORY, *count),
            CreatesElsewhere(count) => count_creates(&mut runs, OTHER_DIRECTORY, *count),
            Removes(count) => {
                for _ in 0..*count {
                    runs.count_unlink();
                }
            }
            Commit(change) => runs.note_change(change),
            Round => runs.tick(),
            Recall => runs.hold_off(),
        }
    }
    runs
}

fn count_creates(runs: &mut Runs, directory: InodeNumber, count: u32) {
    for _ in 0..count {
        runs.count_create(directory);
    }
}

#[test]
fn runs_of_creates() {
    let survives = |change| runs(&[Creates(3), Commit(change)]).is_create_run();
    rules! {
        "Two creates are no run": runs(&[Creates(2)]).is_create_run() => false;
        "The third create asks for a delegation": runs(&[Creates(3)]).is_create_run() => true;
        "A run goes on into the next directory":
            runs(&[Creates(3), CreatesElsewhere(1)]).is_create_run() => true;
        "A few creates in each directory are no run":
            runs(&[Creates(2), CreatesElsewhere(2), Creates(2)]).is_create_run() => false;
        "A run goes on while each round has a create":
            runs(&[Creates(2), Round, Creates(1), Round]).is_create_run() => true;
        "A round with no create ends a run": runs(&[Creates(3), Round, Round]).is_create_run() => false;
        "A committed create does not end a run": survives(Change::Create(Default::default())) => true;
        "Taking a write lease does not end a run": survives(Change::BeginWrite(Default::default())) => true;
        "Returning a write lease does not end a run": survives(Change::EndWrites(Default::default())) => true;
        "A change of attributes ends a run": survives(Change::SetAttributes(Default::default())) => false;
        "An unlink ends a run": survives(Change::Remove(Default::default())) => false;
        "Creates are no run just after another mount has used the directory":
            instantly(|| runs(&[Recall, Creates(9)]).is_create_run()) => false;
    }
}

#[test]
fn runs_of_unlinks() {
    let survives = |change| runs(&[Removes(3), Commit(change)]).is_unlink_run();
    rules! {
        "Two unlinks are no run": runs(&[Removes(2)]).is_unlink_run() => false;
        "The third unlink asks for a delegation": runs(&[Removes(3)]).is_unlink_run() => true;
        "A run goes on while each round has an unlink":
            runs(&[Removes(2), Round, Removes(1), Round]).is_unlink_run() => true;
        "A round with no unlink ends a run": runs(&[Removes(3), Round, Round]).is_unlink_run() => false;
        "A committed removal does not end a run": survives(Change::Remove(Default::default())) => true;
        "A create ends a run": survives(Change::Create(Default::default())) => false;
        "A link ends a run": survives(Change::Link(Default::default())) => false;
        "A rename ends a run": survives(Change::Rename(Default::default())) => false;
        "A recall does not end a run": runs(&[Removes(3), Recall]).is_unlink_run() => true;
    }
}

#[test]
fn how_many_inodes_are_preallocated() {
    rules! {
        "None are preallocated outside a run": runs(&[Creates(2)]).expected_creates() => 0;
        "As many again as this directory has had": runs(&[Creates(10)]).expected_creates() => 10;
        "Or as many as it lacks of the last directory's count":
            runs(&[CreatesElsewhere(50), Creates(1)]).expected_creates() => 49;
        "Never more than 128": runs(&[Creates(500)]).expected_creates() => 128;
        "Never fewer than a run": runs(&[CreatesElsewhere(3), Creates(1)]).expected_creates() => 0;
    }
}

#[test]
fn using_preallocated_inodes() {
    let create = || Create { directory: DIRECTORY.0, name: "a".into(), mode: 0o644, ..Create::default() };
    let parent = || Inode { number: DIRECTORY.0, mode: 0o755, ..Inode::default() };
    let filled = || {
        let mut preallocated = Preallocated::default();
        preallocated.fill(Template::new(&create(), &parent()), [FILE, OTHER_FILE].into_iter());
        preallocated
    };
    let next_for = |create, parent| filled().next_for(&Template::new(&create, &parent));
    let taken = |count| {
        let mut preallocated = filled();
        Vec::from_iter((0..count).filter_map(|_| preallocated.take_next()))
    };
    rules! {
        "An inode suits a create that differs only in its name":
            next_for(Create { name: "b".into(), ..create() }, parent()) => Some(FILE);
        "The directory's entries and times do not matter":
            next_for(create(), Inode { entries: 9, mtime: Some(time(9)), ..parent() }) => Some(FILE);
        "It does not suit another mode": next_for(Create { mode: 0o600, ..create() }, parent()) => None;
        "It does not suit another user": next_for(Create { uid: 1, ..create() }, parent()) => None;
        "It does not suit another directory":
            next_for(Create { directory: OTHER_DIRECTORY.0, ..create() }, parent()) => None;
        "It does not suit once the directory's mode has changed":
            next_for(create(), Inode { mode: 0o2755, ..parent() }) => None;
        "Nor once its group has": next_for(create(), Inode { gid: 1, ..parent() }) => None;
        "Nor once its extended attributes have":
            next_for(create(), Inode { xattrs: vec![Xattr::default()], ..parent() }) => None;
        "Each inode is used once, in the server's order": taken(3) => vec![FILE, OTHER_FILE];
        "All the unused inodes can be given back": filled().take_all() => vec![OTHER_FILE, FILE];
    }
}
